package locks

import (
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
	// Saved answers SaveFiles.
	Saved struct {
		messages.OnCleanupLane
		Err  error
		file *file
		// locks are those held when it was asked for.
		locks []fabric.Lock
	}
	// Claimed answers Claim.
	Claimed struct {
		messages.OnCleanupLane
		Result fabric.ClaimResult
		Err    error
		file   *file
		// request is nil if the claim only lists what is held.
		request *request
		round   uint64
		sent    time.Time
	}
	pauseOver struct {
		messages.OnCleanupLane
		file *file
	}
)

func (l *Machine) isContended(f *file) bool { return l.now.Sub(f.contended) <= contentionMemory }

// callStore starts the file's next call, if one is due.
func (l *Machine) callStore(f *file) {
	if f.shard == nil || f.calling || f.claim == leased || l.now.Before(f.pausedUntil) {
		return
	}
	if f.claim == excess {
		// Every file is committed before another mount can have a lock, since a lock
		// often guards more than its own file: SQLite's guard the log beside it.
		f.calling, f.claim = true, exact
		f.publishing, f.unlocked = f.unlocked, nil
		l.Emit(SaveFiles{Shard: f.shard.index, Answer: &Saved{file: f, locks: f.held.Locks()}})
		return
	}
	for _, r := range f.queue {
		if r.blockedIn < f.shard.round && len(f.held.Blockers(heldBy(r.Lock))) == 0 {
			l.claim(f, r, fabric.Claim{
				Held: f.held.Locks(), Want: &r.Range, Lease: !l.isContended(f), Alone: r.alone,
				Test: r.Action == messages.LockTest, Waits: r.Action == messages.LockWait,
			})
			return
		}
	}
}

func (l *Machine) saved(m *Saved) {
	switch f := m.file; {
	case l.files[f.key] != f:
	case m.Err != nil:
		l.claimed(&Claimed{file: f, Err: m.Err})
	default:
		l.claim(f, nil, fabric.Claim{Held: m.locks})
	}
}

func (l *Machine) claim(f *file, r *request, claim fabric.Claim) {
	f.calling = true
	claim.File, claim.Session = f.key.File, fabric.Session{Gateway: l.Gateway, Number: f.shard.session}
	l.Emit(Claim{Shard: f.shard.index, Claim: claim, Answer: &Claimed{file: f, request: r, round: f.shard.round, sent: l.now}})
}

func (l *Machine) claimed(m *Claimed) {
	f := m.file
	if l.files[f.key] != f {
		return // the session was lost meanwhile
	}
	f.calling = false
	if m.Err == nil {
		l.renew(f.shard, m.Result.Session, m.sent.Add(m.Result.Remaining))
	} else if errors.Is(m.Err, fabric.ErrSessionLost) {
		l.renew(f.shard, 0, time.Time{})
		l.Send(messages.Fleet, &messages.Rejoin{})
	}
	switch {
	case l.files[f.key] != f:
		return
	case m.Err != nil:
		l.claimFailed(f, m)
	case m.request != nil:
		l.claimAnswered(f, m)
	case m.Result.Awaited:
		f.contended = l.now
		l.pause(f, yieldFor)
	}
	l.answerUnlocks(&f.publishing)
	l.advance(f)
}

// claimFailed answers the unlocks too: they hold on this mount, and reach the others later.
func (l *Machine) claimFailed(f *file, m *Claimed) {
	if !errors.Is(m.Err, fabric.ErrSessionLost) && (m.request == nil || !fabric.NothingApplied(m.Err)) {
		f.claim = excess
	} else if len(f.held) == 0 {
		f.claim = exact
	}
	for _, r := range f.queue {
		r.cause = fmt.Errorf("%w: %s", messages.ErrNoLocks, m.Err.Error())
	}
	l.answerUnlocks(&f.unlocked)
	l.pause(f, retryAfter)
}

func (l *Machine) claimAnswered(f *file, m *Claimed) {
	switch r := m.request; m.Result.Outcome {
	case fabric.ClaimGranted, fabric.ClaimLeased:
		if m.Result.Outcome == fabric.ClaimLeased {
			f.claim = leased
		}
		if l.dequeue(f, r) && !r.Decided() {
			l.grant(f, r)
		} else {
			f.noteFreed() // the store has listed it
		}
	case fabric.ClaimBlocked:
		f.contended, r.blockedIn = l.now, m.round
		if r.Action != messages.LockWait {
			l.dequeue(f, r)
			l.refuse(r, messages.Blocker{Found: true, Range: m.Result.Blocker})
		}
	case fabric.ClaimRecalling:
		f.contended, r.blockedIn, r.cause = l.now, m.round, messages.ErrLocked
	}
}

func (l *Machine) pause(f *file, delay time.Duration) {
	f.pausedUntil = l.now.Add(delay)
	l.After(delay, &pauseOver{file: f})
}
