package mailbox

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
)

// script stands in for protoactor's side of a mailbox.
type script struct {
	receive func(messages.Message)
	got     []messages.Message
	crashes int
}

func (*script) InvokeSystemMessage(any)    {}
func (s *script) EscalateFailure(_, _ any) { s.crashes++ }
func (s *script) InvokeUserMessage(m any) {
	message, _ := m.(messages.Message)
	s.got = append(s.got, message)
	if s.receive != nil {
		s.receive(message)
	}
}

// bind gives the mailbox an actor without starting a goroutine.
func bind(box *Mailbox, s *script) *Binding {
	b := box.Bind()
	b.RegisterHandlers(s, nil)
	b.started = true
	return b
}

func request() *messages.Getattr { return &messages.Getattr{Slot: newSlot(messages.OpGetattr)} }

func deliver(box *Mailbox) *messages.Getattr {
	r := request()
	box.Deliver(r)
	return r
}

// requireSame compares identities, since requests are alike in content.
func requireSame(t *testing.T, got []messages.Message, want ...messages.Message) {
	t.Helper()
	require.Len(t, got, len(want))
	for i := range want {
		require.Same(t, want[i], got[i], "message %d", i)
	}
}

func TestAFullMailboxRefusesRequestsAndCleanupGoesFirst(t *testing.T) {
	box, s, cleanup := New(2), &script{}, &messages.Forget{}
	first, overdue := deliver(box), deliver(box)
	require.Equal(t, messages.ErrOverloaded, deliver(box).Err())
	box.Deliver(cleanup)
	require.Equal(t, Stats{Queued: 3, Capacity: 2}, box.Stats())

	overdue.Fail(messages.ErrTimeout)
	last := deliver(box)
	require.False(t, last.Decided(), "a request leaves at its deadline")
	bind(box, s)
	box.Run()
	requireSame(t, s.got, cleanup, first, last)
}

func TestParkedRequestsTakeRoomUntilAnsweredOrForwarded(t *testing.T) {
	box := New(2)
	bind(box, &script{})
	answered, forwarded := deliver(box), deliver(box)
	require.Equal(t, Stats{Parked: 2, Capacity: 2, Handled: 2}, box.Stats())
	for _, free := range []func(){func() { answered.Answer(messages.Done{}) }, func() { New(1).Deliver(forwarded) }} {
		require.Equal(t, messages.ErrOverloaded, deliver(box).Err())
		free()
		require.False(t, deliver(box).Decided())
	}
	require.Equal(t, messages.ErrOverloaded, deliver(box).Err())
}

func TestTheRequestInHandTakesRoom(t *testing.T) {
	q := Queue{Capacity: 1}
	require.True(t, q.Push(request()))
	require.NotNil(t, q.Pop())
	require.False(t, q.Push(request()))
}

func TestAReceiverRunsAfterItsSenderAndNotInside(t *testing.T) {
	first, second := New(1), New(1)
	var (
		order  []string
		sender *Binding
	)
	sender = bind(first, &script{receive: func(m messages.Message) {
		sender.Send(second, m)
		order = append(order, "sender done")
	}})
	bind(second, &script{receive: func(messages.Message) {
		order = append(order, fmt.Sprint("receiver, sender busy: ", first.Stats().Busy))
	}})
	deliver(first)
	require.Equal(t, []string{"sender done", "receiver, sender busy: false"}, order)
}

func TestAPanicFailsTheRequestInHandAndTheParkedAreRedeliveredInOrder(t *testing.T) {
	box, s := New(8), &script{}
	bind(box, s)
	first, answered, second := deliver(box), deliver(box), deliver(box)
	answered.Answer(messages.Done{})
	s.receive = func(messages.Message) { panic("fault") }
	require.Equal(t, messages.ErrCrashed, deliver(box).Err())
	require.Equal(t, 1, s.crashes)

	queued := request()
	box.Enqueue(queued)
	s.receive, s.got = nil, nil
	box.Redeliver()
	box.Run()
	requireSame(t, s.got, first, second, queued)
}

func TestANewBindingTakesOverFromOneThatIsStuck(t *testing.T) {
	box, other := New(8), New(8)
	entered, wake, left := make(chan struct{}), make(chan struct{}), make(chan struct{})
	var stuck *Binding
	stuck = bind(box, &script{receive: func(messages.Message) {
		close(entered)
		<-wake
		stuck.Send(other, &messages.Forget{})
		close(left)
	}})
	inHand, successor := request(), &script{}
	box.Post(inHand)
	<-entered
	behind := deliver(box)

	bind(box, successor)
	box.Run()
	require.Equal(t, messages.ErrCrashed, inHand.Err())
	requireSame(t, successor.got, behind)
	close(wake)
	<-left
	require.Zero(t, other.Stats().Queued, "an actor that was replaced sends nothing")
}

func TestAClosedMailboxAnswersEveryone(t *testing.T) {
	box, queued := New(2), request()
	bind(box, &script{})
	parked := deliver(box)
	box.Enqueue(queued)
	box.Close()
	for _, r := range []*messages.Getattr{parked, queued, deliver(box)} {
		require.Equal(t, messages.ErrClosing, r.Err())
	}
}

type unobserved struct{}

func (unobserved) Opened(*messages.Slot)         {}
func (unobserved) Replied(*messages.Slot, error) {}

func newSlot(op messages.Op) *messages.Slot {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour, CellWrite: time.Hour}, Observer: unobserved{}}
	return slots.Open(op, messages.Origin{}, nil)
}

func TestARepeatedMessageOutlastsOneCrash(t *testing.T) {
	box, s := New(8), &script{receive: func(messages.Message) { panic("fault") }}
	bind(box, s)
	m := &struct {
		messages.Repeated
		_ int
	}{}
	box.Deliver(m)
	requireSame(t, s.got, m, m)
}
