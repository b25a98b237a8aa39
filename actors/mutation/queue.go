package mutation

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/mutationstate"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// overdue says that an operation's deadline is about to pass.
type overdue struct {
	messages.OnCleanupLane
	mutation *messages.Mutation
}

// maxHeadStart is how long before its slot's deadline an operation is given up,
// so that its outcome is on record when the caller hears of it.
const maxHeadStart = 20 * time.Millisecond

func (c *Coordinator) admit(m *messages.Mutation) {
	op := &operation{Mutation: m, id: fabric.NewOpID()}
	earlier := c.journal.earlierAttempt(m.Slot)
	if earlier == nil {
		m.Identify(op.id)
		m.CancelCommit()
		if err := c.refusal(m); err != nil {
			m.Fail(err)
			return
		}
	}
	if !m.Advance(messages.Queued) {
		m.Deliver() // an earlier incarnation may have had the answer staged
		return
	}
	c.arrivals++
	op.arrival, c.operations[m] = c.arrivals, op
	left := time.Until(m.Deadline())
	op.timer = c.After(left-min(left/10, maxHeadStart), &overdue{mutation: m})
	if earlier != nil {
		c.resume(op, earlier)
		return
	}
	length := c.queues.Push(m.Cell, op)
	c.enter(op, messages.StageQueued)
	c.Recorder.Update(func(s *observability.Status) { s.Mutations.PerCellQueueMax = max(s.Mutations.PerCellQueueMax, length) })
}

func (c *Coordinator) refusal(m *messages.Mutation) error {
	switch {
	case m.Refusal != nil:
		return m.Refusal
	case m.Once && m.State() == messages.Running:
		return messages.ErrCrashed // an earlier incarnation had started it
	case c.offline(m.Cell):
		return messages.ErrDisconnected
	}
	return nil
}

// dispatch starts what the limits allow.
func (c *Coordinator) dispatch() {
	for {
		switch op, found := c.queues.Next(); {
		case !found:
			return
		case op.Advance(messages.Running):
			c.step(op, mutationstate.Turn, nil)
		default:
			c.finish(op) // interrupted
		}
	}
}

// finish sends the operation's answer, which is staged, and forgets it.
func (c *Coordinator) finish(op *operation) {
	op.timer.Stop()
	c.queues.Remove(op)
	delete(c.operations, op.Mutation)
	c.publish()
	op.Deliver()
	c.syncs = slices.DeleteFunc(c.syncs, func(s *syncPoint) bool { return s.countOff(op) })
}

func (c *Coordinator) fail(op *operation, err error) {
	op.Stage(nil, err)
	c.finish(op)
}

// syncPoint is a Sync that waits for the operations that came before it.
type syncPoint struct {
	*messages.Sync
	arrival uint64
	left    int
}

func (c *Coordinator) sync(m *messages.Sync) {
	if len(c.operations) == 0 {
		m.Answer(messages.Done{})
		return
	}
	c.syncs = append(c.syncs, &syncPoint{Sync: m, arrival: c.arrivals, left: len(c.operations)})
}

// countOff reports whether the wait is over.
func (s *syncPoint) countOff(op *operation) bool {
	if op.arrival <= s.arrival {
		s.left--
	}
	if s.left == 0 {
		s.Answer(messages.Done{})
	}
	return s.Decided()
}
