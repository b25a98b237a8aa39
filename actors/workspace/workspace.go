// Package workspace is the actor that makes a workspace's checkpoints. On any other mount it only passes a Sync on.
//
// Owns: the timer, the checkpoint under way, and the requests that wait for one.
//
// Receives: Sync, if that asks for a checkpoint.
//
// Sends: that Sync to the files actor, once a checkpoint that began after it has succeeded.
//
// A restart begins with a checkpoint. The changes are on the local disk, so it loses nothing.
package workspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every incarnation is given.
type Config struct {
	// Checkpoint makes one, and may block. It is nil if the mount is no workspace.
	Checkpoint func(context.Context) (fabric.Checkpointed, error)
	// Every is the pause between two that nobody asks for.
	Every time.Duration
}

// Actor is one incarnation of the workspace actor.
type Actor struct {
	actors.Env
	Config
	running bool
	// covered came before the checkpoint under way began, and waiting after.
	covered, waiting []messages.Message
	// next is the timer's message that counts.
	next *due
}

type (
	due struct {
		messages.OnCleanupLane
		timer messages.Timer
	}
	// finished is a worker's result.
	finished struct {
		messages.OnCleanupLane
		began  time.Time
		result fabric.Checkpointed
		err    error
	}
)

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor { return &Actor{Env: env, Config: cfg} }

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		if a.Checkpoint != nil {
			a.begin()
		}
	case *due:
		if m == a.next {
			a.begin()
		}
	case *messages.Sync:
		if a.Checkpoint == nil {
			a.Send(messages.Files, m)
			return
		}
		a.waiting = messages.AppendWaiter(a.waiting, m)
		if !a.running {
			a.begin()
		}
	case *finished:
		a.finish(m)
	}
}

func (a *Actor) begin() {
	if a.next != nil {
		a.next.timer.Stop()
	}
	a.running, a.next, a.covered, a.waiting = true, nil, a.waiting, nil
	a.publish(func(s *observability.Workspace) { s.Running = true })
	m := &finished{began: time.Now()}
	a.Go(func(ctx context.Context) messages.Message {
		m.result, m.err = a.Checkpoint(ctx)
		return m
	})
}

func (a *Actor) finish(m *finished) {
	a.publish(func(s *observability.Workspace) {
		s.Running, s.LastError = len(a.waiting) > 0, nil
		if m.err != nil {
			s.Failures, s.LastError = s.Failures+1, new(m.err.Error())
			return
		}
		s.Checkpoints++
		s.LastCheckpoint, s.LastDurationMs, s.Writing = &observability.Time{Time: m.began}, time.Since(m.began).Milliseconds(), m.result.Writing
	})
	if m.err != nil {
		a.Recorder.Log.Error().Err(m.err).Msg("a checkpoint failed; its changes stay on the local disk")
	}
	for _, waiter := range a.covered {
		if request, _ := waiter.(*messages.Sync); m.err != nil {
			request.Fail(messages.Weighted(failure(m.err), messages.Quiet)) // no write is lost
		} else {
			a.Send(messages.Files, request)
		}
	}
	a.running, a.covered = false, nil
	if len(a.waiting) > 0 {
		a.begin()
		return
	}
	a.next = &due{}
	a.next.timer = a.After(a.Every, a.next)
}

// failure is ENOSPC for a full store, EDQUOT for a quota, and else EIO: the caller's own path is not at fault.
func failure(cause error) error {
	if errors.Is(cause, fabric.ErrFull) || errors.Is(cause, fabric.ErrQuota) {
		return cause
	}
	return fmt.Errorf("checkpoint: %s", cause.Error())
}

func (a *Actor) publish(change func(*observability.Workspace)) {
	a.Recorder.Update(func(s *observability.Status) {
		copied := *cmp.Or(s.Workspace, &observability.Workspace{}) // readers of the status share the old one
		change(&copied)
		s.Workspace = &copied
	})
}
