package locks

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	tickEvery = 250 * time.Millisecond
	// idleLease is how long a lease outlasts the file's last lock. If the mount
	// dies with it, the others wait for the session to end.
	idleLease = 2 * time.Second
)

// shard is the mount's session in one store.
type shard struct {
	index int
	// session is zero while none is known. It lasts at least until expires.
	session int64
	expires time.Time
	// round counts the polls. After each, the requests that were put off ask again.
	round    uint64
	watching bool
}

type (
	// Polled answers Poll. Sent is when the store was asked.
	Polled struct {
		messages.OnCleanupLane
		Shard  int
		Sent   time.Time
		Claims fabric.Claims
		Err    error
		// session is the one that was known before.
		session int64
	}
	tick struct{ messages.OnCleanupLane }
)

// Watch polls the mount's claims in a shard, for as long as it has any.
func (l *Machine) Watch(index int) {
	if s := l.shards[index]; !s.watching {
		s.watching = true
		l.Emit(Poll{First: true, Answer: &Polled{Shard: index, session: s.session}})
	}
}

func (l *Machine) polled(m *Polled) {
	s := l.shards[m.Shard]
	s.round++
	if m.Err == nil && m.session == s.session {
		l.renew(s, m.Claims.Session, m.Sent.Add(m.Claims.Remaining))
	}
	known := map[string]bool{}
	for _, f := range l.files {
		if f.shard != s {
			continue
		}
		known[f.key.File] = true
		if m.Claims.Recalled[f.key.File] && f.claim == leased {
			f.claim, f.contended = excess, l.now
			l.status.Recalls++
		}
		l.advance(f)
	}
	for name := range m.Claims.Recalled {
		if !known[name] {
			l.withdraw(s, name)
		}
	}
	s.watching = len(known)+len(m.Claims.Recalled) > 0
	if s.watching {
		l.Emit(Poll{Answer: &Polled{Shard: s.index, session: s.session}})
	}
}

// withdraw removes a claim that a crash or a failed call has left in the store.
func (l *Machine) withdraw(s *shard, name string) {
	f := &file{key: messages.ParseLockKey(name), shard: s, claim: excess}
	l.files[f.key] = f
	l.tickSoon()
	l.advance(f)
}

// renew takes what the store has said of the session. If that is another, all locks in the shard are lost.
func (l *Machine) renew(s *shard, session int64, expires time.Time) {
	if s.session != 0 && s.session != session {
		l.loseAll(s)
	}
	if s.session != session || expires.After(s.expires) {
		s.session, s.expires = session, expires
	}
}

func (l *Machine) loseAll(s *shard) {
	var waiting []*request
	for key, f := range l.files {
		if f.shard != s {
			continue
		}
		for node, locked := range l.locked {
			if locked == f {
				delete(l.locked, node)
				l.Send(node.Owner(), &messages.LocksLost{Node: node})
				l.Send(messages.Adapter, &messages.Fence{Node: node})
				l.Emit(Lost{File: key.File})
				l.status.Lost++
			}
		}
		l.Emit(Record{Key: key})
		delete(l.files, key)
		l.answerUnlocks(&f.unlocked)
		l.answerUnlocks(&f.publishing)
		waiting = append(waiting, f.queue...)
	}
	// Their files' actors now refuse those whose handles have lost a lock.
	for _, r := range waiting {
		l.status.Waiting--
		l.Send(r.Node.Owner(), r.Lock)
	}
}

func (l *Machine) tickSoon() {
	if !l.ticking {
		l.ticking = true
		l.After(tickEvery, &tick{})
	}
}

func (l *Machine) tick() {
	for _, s := range l.shards {
		if s.session != 0 && !l.now.Before(s.expires) {
			l.renew(s, 0, time.Time{})
		}
	}
	for _, f := range l.files {
		for _, r := range slices.Clone(f.queue) {
			l.checkTimeout(f, r)
		}
		if f.claim == leased && len(f.held) == 0 && l.now.Sub(f.used) > idleLease {
			f.claim = excess
		}
		l.advance(f)
	}
	l.ticking = false
	if len(l.files) > 0 {
		l.tickSoon()
	}
}

// checkTimeout gives up on a request that must not wait, if the store or the
// mount that has the lease does not answer.
func (l *Machine) checkTimeout(f *file, r *request) {
	switch {
	case r.Action == messages.LockWait:
		l.prolong(r.Lock)
	case r.cause == nil || l.now.Sub(r.Started) < l.Deadlines.Lookup:
	case errors.Is(r.cause, messages.ErrLocked):
		l.dequeue(f, r)
		l.refuse(r, messages.Blocker{Found: true, Range: fabric.Lock{Exclusive: true, End: math.MaxInt64}})
	default:
		l.dequeue(f, r)
		l.Fail(r, r.cause)
	}
}

func (l *Machine) prolong(m *messages.Lock) {
	l.Emit(Prolong{Slot: m.Slot, Limit: l.now.Sub(m.Started) + max(l.Deadlines.CellWrite, 8*tickEvery)})
}
