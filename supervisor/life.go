package supervisor

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/messages"
)

// life is one incarnation of an actor, and its links to the others.
type life struct {
	tree     *Tree
	child    *child
	tenant   *mailbox.Tenant
	inner    actor.Actor
	ctx      context.Context
	end      context.CancelFunc
	starting atomic.Bool
}

var _ messages.Links = (*life)(nil)

func (t *Tree) newLife(c *child, tenant *mailbox.Tenant) *life {
	l := &life{tree: t, child: c, tenant: tenant}
	l.ctx, l.end = context.WithCancel(context.Background())
	l.starting.Store(true)
	if previous := c.life.Swap(l); previous != nil {
		previous.end()
	}
	l.inner = c.New(l)
	return l
}

// Receive implements actor.Actor.
func (l *life) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *fault:
		if m.life == nil || m.life == l {
			m.strike()
		}
	case *result:
		if m.life == l {
			l.inner.Receive(carrying{ctx, m.message})
		}
	case *actor.Started:
		l.inner.Receive(ctx)
		l.starting.Store(false)
		l.child.noteBegun()
		l.announce()
	case *actor.Restarting:
		l.handOver(ctx)
	default:
		l.inner.Receive(ctx)
	}
}

// announce tells the others that this is not the actor's first life.
func (l *life) announce() {
	if l.child.restarts.Load() == 0 {
		return
	}
	for _, other := range l.tree.children {
		if other != l.child {
			l.Send(other.Name, &messages.Restarted{Actor: l.child.Name})
		}
	}
}

// handOver lets a crashed actor pass on the requests that it holds. Its state
// may be too damaged for that; they then have their deadlines.
func (l *life) handOver(ctx actor.Context) {
	defer func() {
		if cause := recover(); cause != nil {
			l.tree.recorder.Log.Error().Str("actor", string(l.child.Name)).Any("cause", cause).Msg("hand-over failed")
		}
	}()
	l.inner.Receive(ctx)
}

// Send implements messages.Links.
func (l *life) Send(to messages.Actor, m messages.Message) { l.tenant.Send(l.tree.child(to).box, m) }

// Post implements messages.Links.
func (l *life) Post(to messages.Actor, m messages.Message) { l.tree.Post(to, m) }

// Leave implements messages.Links.
func (l *life) Leave(to messages.Actor, m messages.Message) { l.tree.child(to).box.Leave(m) }

// Resume implements messages.Links.
func (l *life) Resume(next messages.Next) { l.child.box.Post(&result{life: l, message: next}) }

// Go implements messages.Links. A panic in a worker is a crash of its actor.
func (l *life) Go(work func(context.Context) messages.Message) {
	l.tree.workers.start(func() {
		defer func() {
			if cause := recover(); cause != nil {
				crash := fmt.Sprintf("worker: %v\n%s", cause, debug.Stack())
				l.child.box.Post(&fault{life: l, strike: func() { panic(crash) }})
			}
		}()
		if m := work(l.ctx); m != nil {
			l.child.box.Deliver(&result{life: l, message: m})
		}
	})
}

// result is a worker's answer, which no later life of the actor gets.
type result struct {
	messages.OnCleanupLane
	life    *life
	message messages.Message
}

// carrying shows an actor the message inside a result.
type carrying struct {
	actor.Context
	message messages.Message
}

func (c carrying) Message() any { return c.message }
