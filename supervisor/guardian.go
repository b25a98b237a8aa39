package supervisor

import (
	"fmt"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors/mailbox"
)

const (
	// checksPerLimit is how many looks in a row must find an actor on the same
	// message. Counting looks, not time, spares actors when the whole process
	// was paused.
	checksPerLimit = 6
	// startAllowance is how much longer an actor may take to rebuild its state.
	startAllowance = 10

	// An actor restarts at once, until it has crashed freeRestarts times within
	// restartWindow; then it waits longer each time, up to maxRestartDelay.
	freeRestarts    = 8
	restartWindow   = 2 * time.Second
	maxRestartDelay = 500 * time.Millisecond
)

// guardian is the parent of the actors, and their strategy.
type guardian struct {
	tree  *Tree
	wards []*ward
}

type ward struct {
	*child
	pid     *actor.PID
	handled uint64
	stalled int // looks in a row without progress
}

// check is the guardian's timer.
type check struct{}

var _ actor.SupervisorStrategy = (*guardian)(nil)

// Receive implements actor.Actor.
func (g *guardian) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Started:
		for _, c := range g.tree.children {
			w := &ward{child: c}
			g.wards = append(g.wards, w)
			g.spawn(ctx, w)
		}
		self := ctx.Self()
		g.tree.workers.start(func() { g.tree.tick(self) })
	case check:
		g.tree.Nudge()
		for _, w := range g.wards {
			g.check(ctx, w)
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

func (g *guardian) spawn(ctx actor.Context, w *ward) {
	tenant := w.box.NewTenant()
	props := actor.PropsFromProducer(
		func() actor.Actor { return g.tree.newLife(w.child, tenant) },
		actor.WithMailbox(func() actor.Mailbox { return tenant }),
	)
	w.pid = ctx.SpawnPrefix(props, string(w.Name))
}

func (g *guardian) check(ctx actor.Context, w *ward) {
	stats, limit := w.box.Stats(), checksPerLimit
	if w.life.Load().starting.Load() {
		limit *= startAllowance
	}
	if w.stalled++; !stats.Busy || stats.Handled != w.handled {
		w.stalled, w.handled = 0, stats.Handled
	}
	if w.stalled < limit {
		return
	}
	w.stalled = 0
	g.noteRestart(w, "stuck on one message")
	// A goroutine cannot be killed. Write the actor off, as if it had stopped.
	if process, ok := g.tree.system.ProcessRegistry.Get(ctx.Self()); ok {
		process.SendSystemMessage(ctx.Self(), &actor.Terminated{Who: w.pid})
	}
	g.tree.system.ProcessRegistry.Remove(w.pid)
	g.spawn(ctx, w)
}

// HandleFailure implements actor.SupervisorStrategy: one for one, always.
func (g *guardian) HandleFailure(_ *actor.ActorSystem, supervisor actor.Supervisor, pid *actor.PID, history *actor.RestartStatistics, reason, _ any) {
	for _, w := range g.wards {
		if !w.pid.Equal(pid) {
			continue
		}
		g.noteRestart(w, fmt.Sprint(reason))
		if crash, ok := reason.(*mailbox.Crash); ok && crash.Cause != killed {
			g.tree.recorder.Log.Error().Str("actor", string(w.Name)).Str("stack", crash.Stack).Msg("actor panicked")
		}
		history.Fail()
		recent := history.NumberOfFailures(restartWindow)
		if recent == 1 {
			history.Reset() // it keeps every failure otherwise
			history.Fail()
		}
		g.tree.after(restartDelay(recent), func() { supervisor.RestartChildren(pid) })
	}
}

func restartDelay(recentCrashes int) time.Duration {
	if recentCrashes <= freeRestarts {
		return 0
	}
	return min(time.Millisecond<<min(recentCrashes-freeRestarts, 16), maxRestartDelay)
}

func (t *Tree) after(delay time.Duration, then func()) {
	t.workers.start(func() {
		select {
		case <-time.After(delay):
			then()
		case <-t.stopping:
		}
	})
}

func (g *guardian) noteRestart(w *ward, cause string) {
	w.restarts.Add(1)
	g.tree.recorder.Event("actor.restart", attribute.String("actor", string(w.Name)), attribute.String("cause", cause))
}
