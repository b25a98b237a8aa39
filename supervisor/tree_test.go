package supervisor_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor"
)

const first, second messages.Actor = "first", "second"

// stub runs the orders that it gets, and notes what else it receives.
type stub struct {
	links messages.Links
	notes chan string
}

type (
	order struct {
		messages.OnCleanupLane
		run func(messages.Links)
	}
	note struct {
		messages.OnCleanupLane
		text string
	}
	// errand is a request that each actor on its way runs.
	errand struct {
		*messages.Slot
		run func(messages.Links, *errand)
	}
)

func (s stub) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		s.notes <- "started"
	case *messages.Restarted:
		s.notes <- string(m.Actor) + " restarted"
	case *note:
		s.notes <- m.text
	case *order:
		m.run(s.links)
	case *errand:
		m.run(s.links, m)
	}
}

type fixture struct {
	*supervisor.Tree
	recorder *observability.Recorder
	notes    map[messages.Actor]chan string
	stop     func() error
}

// inBubble runs a test on two actors, with a clock that moves only when all wait.
func inBubble(t *testing.T, cfg observability.Config, test func(*testing.T, fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		memory, err := ledger.NewPrivate()
		require.NoError(t, err)
		defer memory.Close()
		cfg.Log, cfg.Failures = zerolog.Nop(), memory.Open(ledger.Failures)
		recorder, err := observability.New(cfg)
		require.NoError(t, err)
		defer recorder.Close()
		r := fixture{recorder: recorder, notes: map[messages.Actor]chan string{first: make(chan string, 16), second: make(chan string, 16)}}
		spec := func(name messages.Actor) supervisor.Spec {
			return supervisor.Spec{Name: name, Capacity: 4, New: func(links messages.Links) actor.Actor { return stub{links, r.notes[name]} }}
		}
		r.Tree = supervisor.Start(recorder, time.Second, spec(first), spec(second))
		r.stop = sync.OnceValue(func() error { return r.Stop(t.Context()) })
		defer func() { require.NoError(t, r.stop()) }()
		r.AwaitStart(time.Minute)
		r.expect(t, first, "started")
		r.expect(t, second, "started")
		test(t, r)
	})
}

// expect waits for an actor's next notes, and requires that no more follow them at once.
func (r fixture) expect(t *testing.T, name messages.Actor, notes ...string) {
	t.Helper()
	for _, want := range notes {
		select {
		case got := <-r.notes[name]:
			require.Equal(t, want, got)
		case <-time.After(time.Minute):
			require.FailNow(t, "a note is missing", "%s: %s", name, want)
		}
	}
	synctest.Wait()
	require.Empty(t, r.notes[name])
}

func (r fixture) send(run func(messages.Links, *errand)) *errand {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour}, Observer: r.recorder}
	e := &errand{slots.Open(messages.OpGetattr, messages.Origin{}, nil), run}
	r.Deliver(first, e)
	return e
}

func (r fixture) requireOnlyFirstRestarted(t *testing.T) {
	t.Helper()
	r.expect(t, first, "started")
	r.expect(t, second, "first restarted")
	actors := r.recorder.Status().Actors
	require.Equal(t, []int{1, 0}, []int{actors[0].Restarts, actors[1].Restarts})
}

func TestAPanicRestartsOnlyThatActorWhichGetsItsParkedRequestsAgain(t *testing.T) {
	inBubble(t, observability.Config{}, func(t *testing.T, r fixture) {
		var seenBy []messages.Links
		parked := r.send(func(links messages.Links, _ *errand) { seenBy = append(seenBy, links) })
		fatal := r.send(func(messages.Links, *errand) { panic("fault") })
		r.requireOnlyFirstRestarted(t)
		require.Equal(t, messages.ErrCrashed, fatal.Err())
		require.False(t, parked.Decided())
		require.Len(t, seenBy, 2)
		require.NotSame(t, seenBy[0], seenBy[1])
	})
}

func TestAJammedActorIsReplacedAndItsMailIsKept(t *testing.T) {
	inBubble(t, observability.Config{}, func(t *testing.T, r fixture) {
		began := time.Now()
		r.Jam(first)
		synctest.Wait()
		behind := r.send(func(_ messages.Links, e *errand) { e.Answer(messages.Done{}) })
		require.False(t, behind.Decided())
		r.requireOnlyFirstRestarted(t)
		require.InDelta(t, 1.2, time.Since(began).Seconds(), 0.21)
		require.True(t, behind.Decided())
		require.NoError(t, behind.Err())
	})
}

func TestWorkersAndTimersOfAnEarlierIncarnationAreNotHeard(t *testing.T) {
	inBubble(t, observability.Config{}, func(t *testing.T, r fixture) {
		release := make(chan struct{})
		begin := func(name string, delay time.Duration) {
			r.Deliver(first, &order{run: func(links messages.Links) {
				links.After(delay, &note{text: name + " timer"})
				links.Go(func(context.Context) messages.Message {
					<-release
					return &note{text: name + " worker"}
				})
			}})
		}
		begin("old", time.Second)
		r.Kill(first)
		r.requireOnlyFirstRestarted(t)
		begin("new", 2*time.Second)
		close(release)
		r.expect(t, first, "new worker", "new timer")
	})
}

func TestAWorkersPanicRestartsItsActor(t *testing.T) {
	inBubble(t, observability.Config{}, func(t *testing.T, r fixture) {
		r.Deliver(first, &order{run: func(links messages.Links) {
			links.Go(func(context.Context) messages.Message { panic("fault") })
		}})
		r.requireOnlyFirstRestarted(t)
	})
}

func TestStopEndsTheWorkersAndAnswersWhatIsLeft(t *testing.T) {
	inBubble(t, observability.Config{}, func(t *testing.T, r fixture) {
		var ended error
		parked := r.send(func(links messages.Links, _ *errand) {
			links.Go(func(ctx context.Context) messages.Message {
				<-ctx.Done()
				ended = ctx.Err()
				return nil
			})
		})
		require.NoError(t, r.stop())
		require.ErrorIs(t, ended, context.Canceled)
		require.Equal(t, messages.ErrClosing, parked.Err())
		require.Equal(t, messages.ErrClosing, r.send(nil).Err())
	})
}

func TestEachHopIsAnEventOfTheRequestsSpan(t *testing.T) {
	spans := tracetest.NewSpanRecorder()
	inBubble(t, observability.Config{Tracing: trace.NewTracerProvider(trace.WithSpanProcessor(spans))}, func(t *testing.T, r fixture) {
		r.send(func(links messages.Links, e *errand) {
			e.run = func(messages.Links, *errand) { e.Answer(messages.Done{}) }
			links.Send(second, e)
		})
		synctest.Wait()
		require.Len(t, spans.Ended(), 1)
		var hops []string
		for _, event := range spans.Ended()[0].Events() {
			hops = append(hops, event.Name)
		}
		require.Equal(t, []string{"actor first", "actor second"}, hops)
	})
}
