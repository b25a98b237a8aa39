package machine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/messages"
)

func TestAnOutboxGivesItsEffectsOnceAndInOrderAndAnswersNothingItself(t *testing.T) {
	var out machine.Outbox
	request, message := &messages.Getattr{Slot: newSlot(messages.OpGetattr)}, &messages.Forget{}
	out.Answer(request, messages.Done{})
	out.Send(messages.Adapter, message)
	out.Fail(request, messages.ErrTimeout)
	out.After(time.Second, message)
	taken := out.Take()
	require.Empty(t, out.Take())
	out.Send(messages.Locks, message) // must not overwrite what was taken
	require.Equal(t, []machine.Effect{
		machine.Reply{Slot: request.Slot, Reply: messages.Done{}},
		machine.Send{To: messages.Adapter, Message: message},
		machine.Reply{Slot: request.Slot, Err: messages.ErrTimeout},
		machine.Timer{Delay: time.Second, Message: message},
	}, taken)
	require.False(t, request.Decided())
}

type unobserved struct{}

func (unobserved) Opened(*messages.Slot)         {}
func (unobserved) Replied(*messages.Slot, error) {}

func newSlot(op messages.Op) *messages.Slot {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour, CellWrite: time.Hour}, Observer: unobserved{}}
	return slots.Open(op, messages.Origin{}, nil)
}
