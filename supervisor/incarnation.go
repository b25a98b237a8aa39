package supervisor

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/messages"
)

// incarnation is an actor from one start to its next crash, and its links to the others.
type incarnation struct {
	tree    *Tree
	child   *child
	number  int64
	binding *mailbox.Binding
	inner   actor.Actor
	// ctx is that of its workers.
	ctx      context.Context
	cancel   context.CancelFunc
	starting atomic.Bool
}

var _ messages.Links = (*incarnation)(nil)

func (t *Tree) incarnate(c *child, binding *mailbox.Binding) *incarnation {
	i := &incarnation{tree: t, child: c, binding: binding}
	i.ctx, i.cancel = context.WithCancel(context.Background())
	i.starting.Store(true)
	if previous := c.current.Load(); previous != nil {
		i.number = previous.number + 1
		previous.cancel()
	}
	c.current.Store(i)
	c.box.Redeliver()
	i.inner = c.New(i)
	return i
}

// Receive implements actor.Actor.
func (i *incarnation) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *private:
		if m.incarnation == i.number {
			i.Receive(unwrapped{ctx, m.message})
		}
	case *crash:
		panic(m.cause)
	case *hang:
		<-i.tree.stopping
	case *actor.Started:
		i.inner.Receive(ctx)
		i.starting.Store(false)
		i.child.noteStarted()
		if i.number > 0 {
			i.Publish(&messages.Restarted{Actor: i.child.Name})
		}
	case *actor.Restarting:
		i.restarting(ctx)
	default:
		i.inner.Receive(ctx)
	}
}

// restarting lets a crashed actor save what it can. Its state may be too damaged for that.
func (i *incarnation) restarting(ctx actor.Context) {
	defer func() {
		if cause := recover(); cause != nil {
			i.tree.recorder.Log.Error().Str("actor", string(i.child.Name)).Any("cause", cause).Msg("hand-over failed")
		}
	}()
	i.inner.Receive(ctx)
}

// Send implements messages.Links.
func (i *incarnation) Send(to messages.Actor, m messages.Message) {
	i.binding.Send(i.tree.child(to).box, m)
}

// Post implements messages.Links.
func (i *incarnation) Post(to messages.Actor, m messages.Message) { i.tree.Post(to, m) }

// Enqueue implements messages.Links.
func (i *incarnation) Enqueue(to messages.Actor, m messages.Message) { i.tree.child(to).box.Enqueue(m) }

// Publish implements messages.Links.
func (i *incarnation) Publish(m messages.Message) {
	if !i.binding.Replaced() {
		i.tree.system.EventStream.Publish(event{from: i.child, message: m})
	}
}

// Go implements messages.Links. A panic in a worker is a crash of its actor.
func (i *incarnation) Go(work func(context.Context) messages.Message) {
	i.tree.workers.start(func() {
		defer func() {
			if cause := recover(); cause != nil {
				i.After(0, &crash{cause: fmt.Sprintf("worker: %v\n%s", cause, debug.Stack())})
			}
		}()
		if m := work(i.ctx); m != nil {
			i.child.box.Deliver(&private{incarnation: i.number, message: m})
		}
	})
}

// After implements messages.Links.
func (i *incarnation) After(delay time.Duration, m messages.Message) messages.Timer {
	// The timer must not keep a crashed actor's state alive.
	box, due := i.child.box, &private{incarnation: i.number, message: m}
	if delay <= 0 {
		box.Post(due)
		return fired{}
	}
	return time.AfterFunc(delay, func() { box.Deliver(due) })
}

// Now implements messages.Links.
func (i *incarnation) Now() messages.Stamp { return i.tree.clock.Now() }

type fired struct{}

func (fired) Stop() bool { return false }

// private is the message of a worker or a timer, which no later incarnation gets.
type private struct {
	messages.OnCleanupLane
	incarnation int64
	message     messages.Message
}

// unwrapped shows an actor the message inside a private one.
type unwrapped struct {
	actor.Context
	message messages.Message
}

func (u unwrapped) Message() any { return u.message }
