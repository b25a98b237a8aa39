package messages

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

type counter struct{ replied atomic.Int64 }

func (*counter) Opened(*Slot)           {}
func (c *counter) Replied(*Slot, error) { c.replied.Add(1) }

func openSlot(deadline time.Duration) (*Slot, chan error, *counter) {
	answers, observer := make(chan error, 8), &counter{}
	slots := Slots{Deadlines: Deadlines{CellWrite: deadline}, Observer: observer}
	return slots.Open(OpFlush, Origin{}, func(_ Reply, err error) { answers <- err }), answers, observer
}

func TestReplyTimeoutAndInterruptRaceToOneAnswer(t *testing.T) {
	for i := range 3000 {
		slot, answers, observer := openSlot(time.Duration(i%40) * time.Microsecond)
		slot.Advance(Queued)
		var (
			racers       sync.WaitGroup
			won, hookRan atomic.Int64
		)
		hooked := slot.OnReply(func(error) { hookRan.Add(1) })
		for _, race := range []func() bool{
			func() bool { return slot.Answer(Done{}) },
			func() bool { return slot.Fail(ErrCrashed) },
			func() bool { defer slot.Deliver(); return slot.Stage(Done{}, nil) },
			func() bool { slot.Interrupt(); return false },
		} {
			racers.Go(func() {
				if race() {
					won.Add(1)
				}
			})
		}
		err := <-answers
		racers.Wait()
		require.Equal(t, err == nil || Errno(err) == syscall.EIO, won.Load() == 1, "only the winner is told that it won: %v", err)
		require.Equal(t, hooked, hookRan.Load() == 1)
		require.Equal(t, int64(1), observer.replied.Load())
		require.Empty(t, answers)
		require.Equal(t, Replied, slot.State())
	}
}

func TestATimeoutSaysWhetherTheCommitHadBegun(t *testing.T) {
	slot, answers, _ := openSlot(time.Hour)
	slot.Advance(Running)
	slot.expire()
	require.Equal(t, ErrTimeout, <-answers)
	require.False(t, slot.BeginCommit(), "nothing may start after a known failure")

	slot, answers, _ = openSlot(time.Hour)
	require.True(t, slot.BeginCommit())
	slot.expire()
	require.Equal(t, ErrUnknown, <-answers)
}

func TestTheDeadlineSendsAnAnswerThatWasStagedAndLeft(t *testing.T) {
	slot, answers, _ := openSlot(time.Hour)
	require.True(t, slot.Stage(Done{}, nil))
	require.Empty(t, answers)
	slot.expire()
	require.NoError(t, <-answers)
}

func TestOnlyAQueuedRequestCanBeInterrupted(t *testing.T) {
	slot, answers, _ := openSlot(time.Hour)
	slot.Advance(Running)
	slot.Advance(Queued)
	slot.Interrupt()
	require.True(t, slot.Answer(Done{}))
	require.NoError(t, <-answers)

	slot, answers, _ = openSlot(time.Hour)
	slot.Advance(Queued)
	slot.Interrupt()
	require.Equal(t, syscall.EINTR, Errno(<-answers))
}

func TestErrnoSeesThroughWrapping(t *testing.T) {
	require.Equal(t, syscall.EFBIG, Errno(Weighted(fmt.Errorf("outer: %w", fabric.ErrTooLarge), Quiet)))
	require.Equal(t, syscall.EINVAL, Errno(&fabric.SyntaxError{Kind: fabric.ErrIncomplete}))
	require.Equal(t, syscall.EIO, Errno(fmt.Errorf("the store's own file: %w", syscall.ENOENT)))
}
