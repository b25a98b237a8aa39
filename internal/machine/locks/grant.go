package locks

import (
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
)

// Revoke takes back a lock whose caller was told of a failure.
type Revoke struct {
	messages.OnCleanupLane
	lock locktable.Held
	// before is what the owner had of that range.
	before locktable.Table
}

func (l *Machine) request(m *messages.LockFile) {
	f := l.fileOf(m.Node, m.Key)
	f.used = l.now
	if m.Unlocks() {
		l.unlock(f, m.Lock)
	} else if !m.Decided() {
		l.enqueue(f, m.Lock, m.Alone)
	}
	l.advance(f)
}

func (l *Machine) enqueue(f *file, m *messages.Lock, alone bool) {
	if m.Action == messages.LockWait {
		l.prolong(m)
	}
	// As in the kernel, a shared flock is given up before an exclusive one is waited for.
	if had := f.held.Within(m.Owner, m.Range); m.Range.Flock && m.Range.Exclusive && len(had) > 0 && !had[0].Exclusive {
		l.setHeld(f, f.held.Without(m.Owner, m.Range), true)
	}
	if m.Action == messages.LockWait && l.deadlocks(f, heldBy(m)) {
		l.Fail(m, messages.ErrDeadlock)
		return
	}
	f.queue = append(f.queue, &request{Lock: m, alone: alone})
	l.status.Waiting++
}

// advance does all that can be done for a file now.
func (l *Machine) advance(f *file) {
	if l.files[f.key] != f {
		return
	}
	for i := 0; i < len(f.queue); i++ {
		if r := f.queue[i]; r.Decided() || l.decide(f, r) {
			l.dequeue(f, r)
			i = -1 // a grant may be a downgrade, which lets an earlier request through
		}
	}
	if f.claim == leased || f.shard == nil {
		l.answerUnlocks(&f.unlocked)
	}
	l.callStore(f)
	if len(f.held)+len(f.queue) == 0 && f.claim == exact && !f.calling && !l.isContended(f) {
		delete(l.files, f.key)
	}
}

// dequeue reports whether the request was still waiting.
func (l *Machine) dequeue(f *file, r *request) bool {
	i := slices.Index(f.queue, r)
	if i >= 0 {
		f.queue = slices.Delete(f.queue, i, i+1)
		l.status.Waiting--
	}
	return i >= 0
}

// decide answers or grants a request if that takes no call to the store, and reports whether it has.
func (l *Machine) decide(f *file, r *request) bool {
	blockers := f.held.Blockers(heldBy(r.Lock))
	lasting := slices.IndexFunc(blockers, func(h locktable.Held) bool { return !h.Closing })
	switch {
	case len(blockers) == 0 && (f.shard == nil || f.claim == leased && l.now.Before(f.shard.expires)):
		l.grant(f, r)
	case lasting >= 0 && r.Action != messages.LockWait:
		l.refuse(r, messages.Blocker{Found: true, Range: blockers[lasting].Lock, PID: blockers[lasting].PID})
	case r.Action == messages.LockWait && r.Interrupted():
		l.Fail(r, messages.ErrInterrupted)
	default:
		return false
	}
	return true
}

func (l *Machine) refuse(r *request, blocker messages.Blocker) {
	if r.Action == messages.LockTest {
		l.Answer(r, blocker)
	} else {
		l.Fail(r, messages.ErrLocked)
	}
}

func (l *Machine) grant(f *file, r *request) {
	if r.Action == messages.LockTest {
		l.Answer(r, messages.Blocker{})
		return
	}
	lock := heldBy(r.Lock)
	downgrades := f.held.Downgrades(lock)
	if !downgrades { // another may have the rest by the time that this fails
		l.Emit(UndoOnFailure{Slot: r.Slot, Revoke: &Revoke{lock: lock, before: f.held.Within(lock.Owner, lock.Lock)}})
	}
	l.setHeld(f, f.held.With(lock), downgrades)
	l.Emit(Grant{Request: r.Lock, Space: f.key.Space})
}

func (l *Machine) revoke(m *Revoke) {
	if f := l.locked[messages.NodeID(m.lock.Node)]; f != nil && len(f.held.Within(m.lock.Owner, m.lock.Lock)) > 0 {
		l.setHeld(f, append(f.held.Without(m.lock.Owner, m.lock.Lock), m.before...), true)
		l.advance(f)
	}
}

// deadlocks reports whether a wait would close a cycle of owners on this mount.
// The kernel looks for none among the locks of flock.
func (l *Machine) deadlocks(f *file, want locktable.Held) bool {
	blockers, seen := f.held.Blockers(want), map[uint64]bool{}
	for len(blockers) > 0 && !want.Flock {
		owner := blockers[0].Owner
		if owner == want.Owner {
			return true
		}
		blockers = blockers[1:]
		if !seen[owner] {
			seen[owner] = true
			blockers = append(blockers, l.awaitedBy(owner)...)
		}
	}
	return false
}

func (l *Machine) awaitedBy(owner uint64) (blockers []locktable.Held) {
	for _, f := range l.files {
		for _, r := range f.queue {
			if r.Owner == owner && r.Action == messages.LockWait && !r.Range.Flock && !r.Decided() {
				blockers = append(blockers, f.held.Blockers(heldBy(r.Lock))...)
			}
		}
	}
	return blockers
}

// interrupt ends a wait, also one that a restarted adapter no longer knows.
func (l *Machine) interrupt(unique uint64) {
	for _, f := range l.files {
		if i := slices.IndexFunc(f.queue, func(r *request) bool { return r.Origin.Unique == unique }); i >= 0 && f.queue[i].Action == messages.LockWait {
			l.Fail(f.queue[i], messages.ErrInterrupted)
			l.dequeue(f, f.queue[i])
			l.advance(f)
		}
	}
}
