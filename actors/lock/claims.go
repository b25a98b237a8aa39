package lock

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// contentionMemory is how long after a sign of another mount no lease is asked for.
	contentionMemory = time.Second
	// yieldFor lets a mount that was waiting hear of a lock that is free, and take it.
	yieldFor = 30 * time.Millisecond
	// retryAfter is the pause after a call that failed.
	retryAfter = 50 * time.Millisecond
)

type (
	// saved is the answer to SaveFiles. The locks are those held when that was sent.
	saved struct {
		messages.OnCleanupLane
		file  *file
		locks []fabric.Lock
		err   error
	}
	// claimed is a worker's result. It has no request if the claim only lists what is held.
	claimed struct {
		messages.OnCleanupLane
		file    *file
		request *request
		round   uint64
		sent    time.Time
		result  fabric.ClaimResult
		err     error
	}
	// resumed ends a file's pause.
	resumed struct {
		messages.OnCleanupLane
		file *file
	}
)

// callStore starts the file's next call, if one is due.
func (a *Actor) callStore(f *file) {
	switch {
	case f.shard == nil || f.calling || f.claim == leased:
	case f.claim == excess && time.Now().After(f.pause):
		a.saveThenList(f)
	case time.Now().After(f.pause):
		for _, r := range f.queue {
			if r.blockedIn < f.shard.round && len(f.held.Blockers(heldBy(r.Lock))) == 0 {
				lease := time.Since(f.contended) > contentionMemory
				a.claim(f, r, fabric.Claim{
					Held: f.held.Locks(), Want: &r.Range, Lease: lease, Alone: r.alone,
					Test: r.Action == messages.LockTest, Waits: r.Action == messages.LockWait,
				})
				return
			}
		}
	}
}

// saveThenList commits every file before another mount can have a lock, since a
// lock often guards more than its own file: SQLite's guard the log beside it.
func (a *Actor) saveThenList(f *file) {
	f.calling, f.claim = true, exact
	f.publishing, f.dropped = f.dropped, nil
	links, locks := a.links, f.held.Locks()
	a.links.Send(messages.Files, &messages.SaveFiles{Slot: a.Slots.Open(messages.OpLock, messages.Origin{}, func(_ messages.Reply, err error) {
		links.Post(messages.Locks, &saved{file: f, locks: locks, err: err})
	})})
}

func (a *Actor) saved(m *saved) {
	switch f := m.file; {
	case a.files[f.key] != f:
	case m.err != nil:
		a.claimed(&claimed{file: f, err: m.err})
	default:
		a.claim(f, nil, fabric.Claim{Held: m.locks})
	}
}

func (a *Actor) claim(f *file, r *request, claim fabric.Claim) {
	f.calling = true
	claim.File, claim.Session = f.key.File, fabric.Session{Gateway: a.Gateway, Number: f.shard.session}
	store, limit, answer := f.shard.store, a.Slots.Deadlines.Probe, &claimed{file: f, request: r, round: f.shard.round, sent: time.Now()}
	a.links.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		answer.result, answer.err = store.Claim(ctx, claim)
		return answer
	})
}

func (a *Actor) claimed(m *claimed) {
	f := m.file
	if a.files[f.key] != f {
		return // the session was lost meanwhile
	}
	f.calling = false
	if m.err == nil {
		a.renew(f.shard, m.result.Session, m.sent.Add(m.result.Remaining))
	} else if errors.Is(m.err, fabric.ErrSessionLost) {
		a.renew(f.shard, 0, time.Time{})
		a.links.Send(messages.Fleet, &messages.Rejoin{})
	}
	switch {
	case a.files[f.key] != f:
		return
	case m.err != nil:
		a.claimFailed(f, m)
	case m.request != nil:
		a.answered(f, m)
	case m.result.Awaited:
		f.contended = time.Now()
		a.pause(f, yieldFor)
	}
	answerAll(f.publishing)
	f.publishing = nil
	a.advance(f)
}

// claimFailed answers the unlocks too: they hold on this mount, and reach the others later.
func (a *Actor) claimFailed(f *file, m *claimed) {
	if !errors.Is(m.err, fabric.ErrSessionLost) && (m.request == nil || !fabric.NothingApplied(m.err)) {
		f.claim = excess
	} else if len(f.held) == 0 {
		f.claim = exact
	}
	for _, r := range f.queue {
		r.cause = fmt.Errorf("%w: %s", messages.ErrNoLocks, m.err.Error())
	}
	answerAll(f.dropped)
	f.dropped = nil
	a.pause(f, retryAfter)
}

func (a *Actor) answered(f *file, m *claimed) {
	switch r := m.request; m.result.Outcome {
	case fabric.ClaimGranted, fabric.ClaimLeased:
		if m.result.Outcome == fabric.ClaimLeased {
			f.claim = leased
		}
		a.dequeue(f, r)
		a.grant(f, r)
	case fabric.ClaimBlocked:
		f.contended, r.blockedIn = time.Now(), m.round
		if r.Action != messages.LockWait {
			refuse(r, messages.Blocker{Found: true, Range: m.result.Blocker})
		}
	case fabric.ClaimRecalling:
		f.contended, r.blockedIn, r.cause = time.Now(), m.round, messages.ErrLocked
	}
}

func (a *Actor) pause(f *file, delay time.Duration) {
	f.pause = time.Now().Add(delay)
	a.after(delay, &resumed{file: f})
}

// after sends the actor a message once a delay is over.
func (a *Actor) after(delay time.Duration, m messages.Message) {
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-time.After(delay):
			return m
		case <-ctx.Done():
			return nil
		}
	})
}
