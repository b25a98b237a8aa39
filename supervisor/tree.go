// Package supervisor runs a gateway's actors under their restart strategy.
//
// The tree is one guardian with the actors as its children. An actor that
// panics is restarted alone, without limit; one that is stuck on a message is
// abandoned and spawned anew. Either way its mailbox stays, the requests that
// waited in it are delivered again, and the others get the event Restarted. Each actor's package says how it gets its state back.
package supervisor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/rs/zerolog"

	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Spec describes one actor.
type Spec struct {
	Name     messages.Actor
	Capacity int
	// New is called for each incarnation. It must not block: the
	// actor gets its state back when it receives *actor.Started.
	New func(links messages.Links) actor.Actor
}

// Tree is a gateway's running actors.
type Tree struct {
	system   *actor.ActorSystem
	guardian *actor.PID
	recorder *observability.Recorder
	children []*child
	workers  workers
	clock    messages.Clock
	// stuckAfter is how long an actor may spend on one message.
	stuckAfter time.Duration
	stopping   chan struct{}
}

// child is what outlasts an actor's incarnations.
type child struct {
	Spec
	box      *mailbox.Mailbox
	restarts atomic.Int64
	current  atomic.Pointer[incarnation]
	pid      atomic.Pointer[actor.PID]
	// started is closed once an incarnation has its state.
	started     chan struct{}
	noteStarted func()

	// The guardian's: the mailbox's count of messages, and the checks since that last moved.
	handled       uint64
	stalledChecks int
}

// Start spawns the actors.
func Start(recorder *observability.Recorder, stuckAfter time.Duration, specs ...Spec) *Tree {
	t := &Tree{recorder: recorder, clock: messages.NewClock(), stuckAfter: stuckAfter, stopping: make(chan struct{})}
	// protoactor's routine messages are of no use to an operator.
	quiet := recorder.Log.Level(max(recorder.Log.GetLevel(), zerolog.WarnLevel))
	t.system = actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger {
		return slog.New(zerolog.NewSlogHandler(quiet))
	}))
	// The registry comes with 1,024 sharded maps, which take 3 MiB. Its one entry's map does for these few actors.
	registry := t.system.ProcessRegistry.LocalPIDs
	registry.LocalPIDs = append(registry.LocalPIDs[:0:0], registry.GetBucket("eventstream"))
	for _, spec := range specs {
		c := &child{Spec: spec, box: mailbox.New(spec.Capacity), started: make(chan struct{})}
		c.noteStarted = sync.OnceFunc(func() { close(c.started) })
		t.children = append(t.children, c)
	}
	for _, c := range slices.Backward(t.children) {
		t.subscribe(c)
	}
	t.guardian = t.system.Root.Spawn(t.guardianProps())
	recorder.WatchActors(t.status)
	return t
}

// AwaitStart waits, for a while at most, until every actor has its state.
func (t *Tree) AwaitStart(limit time.Duration) {
	overdue := time.After(limit)
	for _, c := range t.children {
		select {
		case <-c.started:
		case <-overdue:
			return
		}
	}
}

func (t *Tree) child(name messages.Actor) *child {
	for _, c := range t.children {
		if c.Name == name {
			return c
		}
	}
	panic("supervisor: no actor " + string(name))
}

// Deliver sends a message from outside the actors, and runs its receiver on
// this goroutine if it is idle.
func (t *Tree) Deliver(to messages.Actor, m messages.Message) { t.child(to).box.Deliver(m) }

// Post sends a message from anywhere, and never runs its receiver.
func (t *Tree) Post(to messages.Actor, m messages.Message) { t.child(to).box.Post(m) }

// Nudge runs the actors that have messages, in case the goroutine that was to
// do so is held up in another actor.
func (t *Tree) Nudge() {
	for _, c := range t.children {
		if stats := c.box.Stats(); stats.Queued > 0 && !stats.Busy {
			go c.box.Run()
		}
	}
}

func (t *Tree) status() []observability.ActorStatus {
	actors := make([]observability.ActorStatus, len(t.children))
	for i, c := range t.children {
		stats := c.box.Stats()
		actors[i] = observability.ActorStatus{
			Name: string(c.Name), Queued: stats.Queued, Waiting: stats.Parked, Capacity: stats.Capacity,
			Restarts: int(c.restarts.Load()),
		}
	}
	return actors
}

// Stop ends the actors and their workers, and answers the requests that are
// left. After an error, some of them may still be running.
func (t *Tree) Stop(ctx context.Context) error {
	close(t.stopping)
	err := t.system.Root.StopFuture(t.guardian).Wait()
	for _, c := range t.children {
		c.box.Close()
		if i := c.current.Load(); i != nil {
			i.cancel()
		}
	}
	t.system.Shutdown()
	if err = errors.Join(err, t.workers.wait(ctx)); err != nil {
		return fmt.Errorf("an actor or a call to the store did not stop: %w", err)
	}
	return nil
}
