package mailbox

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
)

// script stands in for protoactor's side of a mailbox.
type script struct {
	receive func(messages.Message)
	crashes int
}

func (*script) InvokeSystemMessage(any)    {}
func (s *script) EscalateFailure(_, _ any) { s.crashes++ }
func (s *script) InvokeUserMessage(m any) {
	message, _ := m.(messages.Message)
	s.receive(message)
}

// occupy moves an actor in without starting a goroutine.
func occupy(box *Mailbox, s *script) *Tenant {
	tenant := box.NewTenant()
	tenant.RegisterHandlers(s, nil)
	tenant.started = true
	return tenant
}

type unobserved struct{}

func (unobserved) Opened(*messages.Slot)         {}
func (unobserved) Replied(*messages.Slot, error) {}

func request(node messages.NodeID) *messages.Getattr {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour}, Observer: unobserved{}}
	return &messages.Getattr{Slot: slots.Open(messages.OpGetattr, messages.Origin{}, nil), Node: node}
}

func TestAFullMailboxAdmitsInOrderAndCleanupGoesFirst(t *testing.T) {
	box := New(messages.Adapter, 2)
	var requests []*messages.Getattr
	for node := range messages.NodeID(5) {
		requests = append(requests, request(node))
		box.Deliver(requests[node])
	}
	cleanup := &messages.Forget{}
	box.Deliver(cleanup)
	require.Equal(t, Stats{Queued: 3, Waiting: 3, Capacity: 2}, box.Stats())

	requests[3].Fail(messages.ErrTimeout)
	require.Equal(t, 2, box.Stats().Waiting, "a request leaves at its deadline")

	var got []messages.Message
	occupy(box, &script{receive: func(m messages.Message) { got = append(got, m) }})
	box.Run()
	require.Equal(t, []messages.Message{cleanup, requests[0], requests[1], requests[2], requests[4]}, got)
}

func TestAReceiverRunsAfterItsSenderAndNotInside(t *testing.T) {
	first, second := New(messages.Adapter, 1), New(messages.Projection, 1)
	var (
		order  []string
		sender *Tenant
	)
	sender = occupy(first, &script{receive: func(m messages.Message) {
		sender.Send(second, m)
		order = append(order, "sender done")
	}})
	occupy(second, &script{receive: func(messages.Message) {
		require.False(t, first.Stats().Busy)
		order = append(order, "receiver")
	}})
	first.Deliver(request(1))
	require.Equal(t, []string{"sender done", "receiver"}, order)
}

func TestAPanicAnswersTheRequestAtOnce(t *testing.T) {
	box, actor := New(messages.Adapter, 1), &script{receive: func(messages.Message) { panic("fault") }}
	occupy(box, actor)
	r := request(1)
	box.Deliver(r)
	require.Equal(t, messages.ErrCrashed, r.Err())
	require.Equal(t, 1, actor.crashes)
}

func TestANewTenantTakesOverFromOneThatIsStuck(t *testing.T) {
	box, other := New(messages.Adapter, 8), New(messages.Projection, 8)
	entered, wake, left := make(chan struct{}), make(chan struct{}), make(chan struct{})
	var stuck *Tenant
	stuck = occupy(box, &script{receive: func(messages.Message) {
		close(entered)
		<-wake
		stuck.Send(other, &messages.Forget{})
		close(left)
	}})
	inHand, behind := request(1), request(2)
	box.Post(inHand)
	<-entered
	box.Deliver(behind)

	occupy(box, &script{receive: func(messages.Message) { behind.Answer(messages.Done{}) }})
	box.Run()
	require.Equal(t, messages.ErrCrashed, inHand.Err())
	require.True(t, behind.Decided())
	close(wake)
	<-left
	require.Zero(t, other.Stats().Queued, "an actor that was replaced sends nothing")
}

func TestAClosedMailboxAnswersEveryone(t *testing.T) {
	box := New(messages.Adapter, 1)
	queued, waiting, late := request(1), request(2), request(3)
	box.Deliver(queued)
	box.Deliver(waiting)
	box.Close()
	box.Deliver(late)
	for _, r := range []*messages.Getattr{queued, waiting, late} {
		require.Equal(t, messages.ErrClosing, r.Err())
	}
}
