package supervisor

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/messages"
)

const (
	// checksPerLimit is how many checks in a row must find an actor on the same
	// message. Counting checks, not time, spares actors when the whole process
	// was paused.
	checksPerLimit = 6
	// startAllowance is how much longer an actor may take to rebuild its state.
	startAllowance = 10

	// Each crash of an actor adds backoffStep to the pause before its restart,
	// until it has gone backoffWindow without one. So the window also bounds the pause.
	backoffStep   = 500 * time.Microsecond
	backoffWindow = 250 * time.Millisecond
)

// guardian is the parent of the actors. Protoactor's strategy restarts one that
// panics. The guardian itself replaces one that is stuck, which protoactor cannot see.
type guardian struct{ tree *Tree }

func (t *Tree) guardianProps() *actor.Props {
	return actor.PropsFromProducer(
		func() actor.Actor { return guardian{t} },
		actor.WithSupervisor(actor.NewExponentialBackoffStrategy(backoffWindow, backoffStep)),
	)
}

// check is the guardian's timer.
type check struct{}

// Receive implements actor.Actor.
func (g guardian) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Started:
		for _, c := range g.tree.children {
			g.spawn(ctx, c)
		}
		self := ctx.Self()
		g.tree.workers.start(func() { g.tree.tick(self) })
	case check:
		g.tree.Nudge()
		for _, c := range g.tree.children {
			if c.isStuck() {
				g.replace(ctx, c)
			}
		}
	}
}

func (t *Tree) tick(guardian *actor.PID) {
	ticker := time.NewTicker(t.stuckAfter / checksPerLimit)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			t.system.Root.Send(guardian, check{})
		case <-t.stopping:
			return
		}
	}
}

func (g guardian) spawn(ctx actor.Context, c *child) {
	binding := c.box.Bind()
	options := []actor.PropsOption{actor.WithMailbox(func() actor.Mailbox { return binding })}
	if g.tree.recorder.Traces() {
		options = append(options, actor.WithReceiverMiddleware(traceHops(c.Name)))
	}
	props := actor.PropsFromProducer(func() actor.Actor { return g.tree.incarnate(c, binding) }, options...)
	c.pid.Store(ctx.SpawnPrefix(props, string(c.Name)))
}

// traceHops adds an event to the span of each request that an actor receives.
func traceHops(name messages.Actor) actor.ReceiverMiddleware {
	event := "actor " + string(name)
	return func(next actor.ReceiverFunc) actor.ReceiverFunc {
		return func(ctx actor.ReceiverContext, envelope *actor.MessageEnvelope) {
			if request, ok := envelope.Message.(messages.Request); ok {
				request.Token().Event(event)
			}
			next(ctx, envelope)
		}
	}
}

// isStuck counts one more check.
func (c *child) isStuck() bool {
	stats, limit := c.box.Stats(), checksPerLimit
	if c.current.Load().starting.Load() {
		limit *= startAllowance
	}
	c.stalledChecks++
	if !stats.Busy || stats.Handled != c.handled {
		c.stalledChecks, c.handled = 0, stats.Handled
	}
	return c.stalledChecks >= limit
}

// replace writes an actor off as if it had stopped, since a goroutine cannot be killed.
func (g guardian) replace(ctx actor.Context, c *child) {
	c.stalledChecks = 0
	g.tree.noteRestart(c, "stuck on one message")
	if process, ok := g.tree.system.ProcessRegistry.Get(ctx.Self()); ok {
		process.SendSystemMessage(ctx.Self(), &actor.Terminated{Who: c.pid.Load()})
	}
	g.tree.system.ProcessRegistry.Remove(c.pid.Load())
	g.spawn(ctx, c)
}
