package mutation_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/mutation"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor"
)

// gate is a store that holds each commit until the test lets it through. A
// commit's space is its label.
type gate struct {
	fabric.Backend
	mu      sync.Mutex
	held    map[string]chan error
	order   []string
	settles chan fabric.Receipt
}

func (g *gate) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	result := make(chan error, 1)
	g.mu.Lock()
	g.held[c.Space], g.order = result, append(g.order, c.Space)
	g.mu.Unlock()
	select {
	case err := <-result:
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (g *gate) Settle(ctx context.Context, _ fabric.OpID) (fabric.Receipt, error) {
	select {
	case receipt := <-g.settles:
		return receipt, nil
	case <-ctx.Done():
		return fabric.Receipt{}, ctx.Err()
	}
}

type fixture struct {
	*testing.T
	store    *gate
	tree     *supervisor.Tree
	recorder *observability.Recorder
}

// acceptAll stands in for the projection and the connection.
func acceptAll(links messages.Links) actor.Actor {
	return actor.ReceiveFunc(func(ctx actor.Context) {
		switch m := ctx.Message().(type) {
		case *messages.Prepare:
			label, _ := m.Mutation.Subject()
			links.Send(messages.Mutations, &messages.Prepared{Mutation: m.Mutation, Planner: layout.Ready{Space: label}})
		case *messages.Project:
			m.Mutation.Stage(messages.Done{}, nil)
			links.Send(messages.Mutations, &messages.Projected{Mutation: m.Mutation})
		}
	})
}

func newFixture(t *testing.T) *fixture {
	l, err := ledger.NewPrivate()
	require.NoError(t, err)
	r := &fixture{T: t, store: &gate{held: map[string]chan error{}, settles: make(chan fabric.Receipt)}}
	r.recorder, err = observability.New(observability.Config{Log: zerolog.Nop(), Failures: l.Open(ledger.Failures)})
	require.NoError(t, err)
	env := actors.Env{Backend: r.store, Ledger: l, Recorder: r.recorder, Slots: &messages.Slots{Deadlines: messages.Deadlines{Probe: time.Hour}, Observer: r.recorder}}
	r.tree = supervisor.Start(r.recorder, time.Hour,
		supervisor.NewSpec(env, messages.Mutations, func(e actors.Env) actor.Actor { return mutation.New(e, mutation.Config{}) }),
		supervisor.Spec{Name: messages.Projection, Capacity: 64, New: acceptAll},
		supervisor.Spec{Name: messages.Connection, Capacity: 64, New: acceptAll})
	t.Cleanup(func() { require.NoError(t, r.tree.Stop(context.Background())) })
	return r
}

func (r *fixture) submit(label, space, piece string, deadline time.Duration) <-chan error {
	result := make(chan error, 1)
	slots := messages.Slots{Deadlines: messages.Deadlines{CellWrite: deadline}, Observer: r.recorder}
	slot := slots.Open(messages.OpFlush, messages.Origin{}, func(_ messages.Reply, err error) { result <- err })
	slot.Describe(label)
	r.tree.Deliver(messages.Mutations, &messages.Mutation{Slot: slot, Cell: fabric.CellRef{Space: space, Piece: fabric.PieceID(piece)}})
	return result
}

// await waits until so many commits have reached the store and so many wait.
func (r *fixture) await(started, queued int) (order []string) {
	r.Helper()
	require.Eventually(r, func() bool {
		r.store.mu.Lock()
		defer r.store.mu.Unlock()
		order = append([]string(nil), r.store.order...)
		return len(order) == started && r.recorder.Status().Mutations.Queued == queued
	}, time.Minute, time.Millisecond)
	return order
}

func (r *fixture) finish(label string, err error) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	r.store.held[label] <- err
}

func TestACellRunsOneMutationAtATimeInOrder(t *testing.T) {
	r := newFixture(t)
	var results []<-chan error
	for i := range 200 {
		results = append(results, r.submit(fmt.Sprint(i), "home", "p", time.Hour))
	}
	for i, result := range results {
		require.Equal(t, fmt.Sprint(i), r.await(i+1, len(results)-i-1)[i])
		outcome := []error{nil, fabric.ErrRejected}[i%2]
		r.finish(fmt.Sprint(i), outcome)
		require.Equal(t, outcome, <-result)
	}
	require.Equal(t, 199, r.recorder.Status().Mutations.PerCellQueueMax)
}

func TestLimitsPerSpaceAndInAll(t *testing.T) {
	r := newFixture(t)
	submitMany := func(space string) {
		for i := range 20 {
			r.submit(fmt.Sprint(space, i), space, fmt.Sprint(i), time.Hour)
		}
	}
	submitMany("a")
	r.await(mutation.MaxActivePerSpace, 4)
	submitMany("b")
	submitMany("c")
	r.await(mutation.MaxActive, 60-mutation.MaxActive)

	r.finish("b0", nil)
	require.Equal(t, "b16", r.await(33, 27)[32], "the longest-waiting that its space has room for")
	require.Equal(t, messages.ErrTimeout, <-r.submit("impatient", "d", "p", 20*time.Millisecond))
	require.NotContains(t, r.await(33, 27), "impatient")
	require.Equal(t, "failed-known", r.recorder.Status().LastMutation.Outcome)
}

func TestWaitingIsBounded(t *testing.T) {
	r := newFixture(t)
	for range supervisor.MailboxCapacity {
		r.submit("waits", "home", "p", time.Hour)
	}
	r.await(1, supervisor.MailboxCapacity-1)
	require.Equal(t, messages.ErrOverloaded, <-r.submit("one too many", "home", "q", time.Hour))
}

func TestAnUnknownOutcomeHoldsItsCellUntilItIsSettled(t *testing.T) {
	r := newFixture(t)
	first := r.submit("first", "home", "p", 300*time.Millisecond)
	second := r.submit("second", "home", "p", time.Hour)
	require.Equal(t, messages.ErrUnknown, <-first)
	require.Equal(t, messages.ErrDisconnected, <-r.submit("refused", "home", "q", time.Hour))

	r.tree.Deliver(messages.Mutations, &messages.StateChanged{State: messages.Online})
	r.submit("other cell", "home", "q", time.Hour)
	require.Equal(t, []string{"first", "other cell"}, r.await(2, 1))
	require.Equal(t, observability.Pending, r.recorder.Status().Unknown[0].Settled)

	r.tree.Deliver(messages.Mutations, &messages.Reconcile{})
	r.store.settles <- fabric.Receipt{Committed: true}
	require.Equal(t, "second", r.await(3, 0)[2], "the first is not replayed")
	r.finish("second", nil)
	require.NoError(t, <-second)
	require.Equal(t, observability.Committed, r.recorder.Status().Unknown[0].Settled)
}

func TestARestartAnswersFromReceiptsAndKeepsTheOrder(t *testing.T) {
	for _, landed := range []bool{true, false} {
		r := newFixture(t)
		running, queued := r.submit("running", "home", "p", time.Hour), r.submit("queued", "home", "p", time.Hour)
		r.await(1, 1)
		r.tree.Kill(messages.Mutations)
		require.Eventually(t, func() bool {
			s := r.recorder.Status()
			return len(s.Unknown) == 1 && s.Actors[0].Queued == 0 && s.Mutations.Queued == 1
		}, time.Minute, time.Millisecond)
		r.store.settles <- fabric.Receipt{Committed: landed}
		want := []string{"running", "queued"}
		if !landed {
			want = []string{"running", "running", "queued"} // the first attempt is barred
			r.await(2, 1)
			r.finish("running", nil)
		}
		require.NoError(t, <-running)
		require.Equal(t, want, r.await(len(want), 0))
		r.finish("queued", nil)
		require.NoError(t, <-queued)
	}
}
