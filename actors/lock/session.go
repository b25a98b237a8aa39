package lock

import (
	"context"
	"errors"
	"math"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	tickEvery = 250 * time.Millisecond
	// surveyEvery finds a session that has lapsed, and stands in for a missed notification.
	surveyEvery = 250 * time.Millisecond
	// idleLease is how long a lease outlasts the file's last lock. If the mount
	// dies with it, the others wait for the session to end.
	idleLease = 2 * time.Second
)

// shard is the mount's session in one store.
type shard struct {
	store fabric.Locks
	// session is zero while none is known. It lasts at least until lapses.
	session int64
	lapses  time.Time
	// round counts the surveys. After each, the requests that were put off ask again.
	round    uint64
	watching bool
}

func (s *shard) lasts() bool { return time.Now().Before(s.lapses) }

type (
	// surveyed is a worker's result.
	surveyed struct {
		messages.OnCleanupLane
		shard *shard
		// session is the one that was known when the store was asked.
		session int64
		sent    time.Time
		claims  fabric.Claims
		// changed was taken before the store was asked.
		changed <-chan struct{}
		err     error
	}
	tick struct{ messages.OnCleanupLane }
)

// watch surveys the mount's claims for as long as it has files in the shard.
func (a *Actor) watch(s *shard) {
	if s != nil && !s.watching {
		s.watching = true
		a.survey(s, s.store.ClaimsChanged())
	}
}

func (a *Actor) survey(s *shard, changed <-chan struct{}) {
	store, gateway, limit, answer := s.store, a.Gateway, a.Slots.Deadlines.Probe, &surveyed{shard: s, session: s.session}
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-changed:
		case <-time.After(surveyEvery):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		answer.sent, answer.changed = time.Now(), store.ClaimsChanged()
		answer.claims, answer.err = store.Claims(ctx, gateway)
		return answer
	})
}

func (a *Actor) surveyed(m *surveyed) {
	s := m.shard
	s.round++
	if m.err == nil && m.session == s.session {
		a.renew(s, m.claims.Session, m.sent.Add(m.claims.Remaining))
	}
	known := map[string]bool{}
	for _, f := range a.files {
		if f.shard != s {
			continue
		}
		known[f.key.File] = true
		if m.claims.Recalled[f.key.File] && f.claim == leased {
			f.claim, f.contended = excess, time.Now()
			a.status.Recalls++
		}
		a.advance(f)
	}
	for name := range m.claims.Recalled {
		if !known[name] {
			a.withdraw(s, name)
		}
	}
	s.watching = len(known)+len(m.claims.Recalled) > 0
	if s.watching {
		a.survey(s, m.changed)
	}
}

// withdraw removes a claim that a crash or a failed call has left in the store.
func (a *Actor) withdraw(s *shard, name string) {
	f := &file{key: messages.ParseLockKey(name), shard: s, claim: excess}
	a.files[f.key] = f
	a.tickSoon()
	a.advance(f)
}

// renew takes what the store has said of the session. If that is another, all locks in the shard are lost.
func (a *Actor) renew(s *shard, session int64, lapses time.Time) {
	if s.session != 0 && s.session != session {
		a.loseAll(s)
	}
	if s.session != session || lapses.After(s.lapses) {
		s.session, s.lapses = session, lapses
	}
}

func (a *Actor) loseAll(s *shard) {
	var waiting []*request
	for key, f := range a.files {
		if f.shard != s {
			continue
		}
		for node, locked := range a.locked {
			if locked == f {
				delete(a.locked, node)
				a.links.Send(node.Owner(), &messages.LocksLost{Node: node})
				a.links.Send(messages.Adapter, &messages.Fence{Node: node})
				a.status.Lost++
				a.Recorder.Event("lock.lost", attribute.String("file", key.File))
			}
		}
		a.book.Delete(f.record)
		delete(a.files, key)
		answerAll(f.dropped)
		answerAll(f.publishing)
		waiting = append(waiting, f.queue...)
	}
	// Their files' actors now refuse those whose handles have lost a lock.
	for _, r := range waiting {
		a.status.Waiting--
		a.links.Send(r.Node.Owner(), r.Lock)
	}
}

func (a *Actor) tickSoon() {
	if !a.ticking {
		a.ticking = true
		a.after(tickEvery, &tick{})
	}
}

func (a *Actor) tick() {
	for _, s := range a.shards {
		if s != nil && s.session != 0 && !s.lasts() {
			a.renew(s, 0, time.Time{})
		}
	}
	for _, f := range a.files {
		for _, r := range f.queue {
			a.checkPatience(r)
		}
		if f.claim == leased && len(f.held) == 0 && time.Since(f.used) > idleLease {
			f.claim = excess
		}
		a.advance(f)
	}
	a.ticking = false
	if len(a.files) > 0 {
		a.tickSoon()
	}
}

// checkPatience gives up on a request that must not wait, if the store or the
// mount that has the lease does not answer.
func (a *Actor) checkPatience(r *request) {
	switch {
	case r.Action == messages.LockWait:
		a.prolong(r.Lock)
	case r.cause == nil || time.Since(r.Started) < a.Slots.Deadlines.Lookup:
	case errors.Is(r.cause, messages.ErrLocked):
		refuse(r, messages.Blocker{Found: true, Range: fabric.Lock{Exclusive: true, End: math.MaxInt64}})
	default:
		r.Fail(r.cause)
	}
}

// prolong moves the deadline of a wait on, which so passes only if this actor loses the request.
func (a *Actor) prolong(m *messages.Lock) {
	m.Reclass(time.Since(m.Started) + max(a.Slots.Deadlines.CellWrite, 8*tickEvery))
}
