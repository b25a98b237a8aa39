package lock

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
)

// revoked takes back a lock whose caller was told of a failure. Any life of the actor takes it.
type revoked struct {
	messages.OnCleanupLane
	lock locktable.Held
	// before is what the owner had of that range.
	before locktable.Table
}

func (a *Actor) request(m *messages.LockFile) {
	f := a.fileOf(m.Node, m.Key)
	f.used = time.Now()
	switch m.Action {
	case messages.LockDrop, messages.LockRelease:
		a.drop(f, m.Lock)
	default:
		a.enqueue(f, m.Lock, m.Alone)
	}
	a.advance(f)
}

func (a *Actor) enqueue(f *file, m *messages.Lock, alone bool) {
	if !m.Advance(messages.Queued) {
		return
	}
	if m.Action == messages.LockWait {
		a.prolong(m)
	}
	// As in the kernel, a shared flock is given up before an exclusive one is waited for.
	if had := f.held.Within(m.Owner, m.Range); m.Range.Flock && m.Range.Exclusive && len(had) > 0 && !had[0].Exclusive {
		a.setHeld(f, f.held.Without(m.Owner, m.Range), true)
	}
	if m.Action == messages.LockWait && a.deadlocks(f, heldBy(m)) {
		m.Fail(messages.ErrDeadlock)
		return
	}
	f.queue = append(f.queue, &request{Lock: m, alone: alone})
	a.status.Waiting++
}

// advance does all that can be done for a file now.
func (a *Actor) advance(f *file) {
	if a.files[f.key] != f {
		return
	}
	for i := 0; i < len(f.queue); i++ {
		if r := f.queue[i]; r.Decided() || a.decide(f, r) {
			a.dequeue(f, r)
			i = -1 // a grant may be a downgrade, which lets an earlier request through
		}
	}
	if f.claim == leased || f.shard == nil {
		answerAll(f.dropped)
		f.dropped = nil
	}
	a.callStore(f)
	if len(f.held)+len(f.queue) == 0 && f.claim == exact && !f.calling && time.Since(f.contended) > contentionMemory {
		delete(a.files, f.key)
	}
}

func (a *Actor) dequeue(f *file, r *request) {
	if i := slices.Index(f.queue, r); i >= 0 {
		f.queue = slices.Delete(f.queue, i, i+1)
		a.status.Waiting--
	}
}

// decide answers or grants a request if that takes no call to the store, and reports whether it has.
func (a *Actor) decide(f *file, r *request) bool {
	blockers := f.held.Blockers(heldBy(r.Lock))
	lasting := slices.IndexFunc(blockers, func(h locktable.Held) bool { return !h.Closing })
	switch {
	case len(blockers) == 0 && (f.shard == nil || f.claim == leased && f.shard.lasts()):
		a.grant(f, r)
	case lasting >= 0 && r.Action != messages.LockWait:
		refuse(r, messages.Blocker{Found: true, Range: blockers[lasting].Lock, PID: blockers[lasting].PID})
	case r.Action == messages.LockWait && r.Interrupted():
		r.Fail(messages.ErrInterrupted)
	default:
		return false
	}
	return true
}

func refuse(r *request, blocker messages.Blocker) {
	if r.Action == messages.LockTest {
		r.Answer(blocker)
	} else {
		r.Fail(messages.ErrLocked)
	}
}

// grant has the file's actor answer, once the mount has caught up with the store.
func (a *Actor) grant(f *file, r *request) {
	if r.Action == messages.LockTest {
		r.Answer(messages.Blocker{})
		return
	}
	lock, links := heldBy(r.Lock), a.links
	undo, downgrades := &revoked{lock: lock, before: f.held.Within(lock.Owner, lock.Lock)}, f.held.Downgrades(lock)
	wanted := r.Advance(messages.Running) && r.OnReply(func(err error) {
		if err != nil && !downgrades {
			links.Post(messages.Locks, undo)
		}
	})
	if !wanted {
		a.setHeld(f, f.held, true) // the store may have listed it
		return
	}
	a.setHeld(f, f.held.With(lock), downgrades)
	if f.key.Space == "" {
		r.Answer(messages.Done{})
		return
	}
	granted := &messages.Granted{Slot: r.Slot, Node: r.Node}
	a.links.Send(messages.Connection, &messages.CatchUp{Request: granted, To: r.Node.Owner(), Space: f.key.Space, Always: true})
}

func (a *Actor) revoke(m *revoked) {
	if f := a.locked[messages.NodeID(m.lock.Node)]; f != nil && len(f.held.Within(m.lock.Owner, m.lock.Lock)) > 0 {
		a.setHeld(f, append(f.held.Without(m.lock.Owner, m.lock.Lock), m.before...), true)
		a.advance(f)
	}
}

// deadlocks reports whether a wait would close a cycle of owners on this mount.
// The kernel looks for none among the locks of flock.
func (a *Actor) deadlocks(f *file, want locktable.Held) bool {
	blockers, seen := f.held.Blockers(want), map[uint64]bool{}
	for len(blockers) > 0 && !want.Flock {
		owner := blockers[0].Owner
		if owner == want.Owner {
			return true
		}
		blockers = blockers[1:]
		if !seen[owner] {
			seen[owner] = true
			blockers = append(blockers, a.awaitedBy(owner)...)
		}
	}
	return false
}

func (a *Actor) awaitedBy(owner uint64) (blockers []locktable.Held) {
	for _, f := range a.files {
		for _, r := range f.queue {
			if r.Owner == owner && r.Action == messages.LockWait && !r.Range.Flock && !r.Decided() {
				blockers = append(blockers, f.held.Blockers(heldBy(r.Lock))...)
			}
		}
	}
	return blockers
}

// interrupt ends a wait, also one that a restarted adapter no longer knows.
func (a *Actor) interrupt(unique uint64) {
	for _, f := range a.files {
		if i := slices.IndexFunc(f.queue, func(r *request) bool { return r.Origin.Unique == unique }); i >= 0 && f.queue[i].Action == messages.LockWait {
			f.queue[i].Interrupt()
			a.advance(f)
		}
	}
}
