package mutation

import (
	"container/list"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// line is one cell's mutations.
type line struct {
	cell    fabric.CellRef
	waiting list.List // of *operation
	// holders counts the running operation and the commits in doubt.
	holders int
	place   *list.Element // in Coordinator.ready
}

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
		m.Deliver() // an earlier life may have staged the answer
		return
	}
	c.arrivals++
	op.arrival, op.line = c.arrivals, c.lineOf(m.Cell)
	c.operations[m] = op
	left := time.Until(m.Deadline())
	op.timer = time.AfterFunc(left-min(left/10, maxHeadStart), func() { c.links.Post(messages.Mutations, &overdue{mutation: m}) })
	if earlier != nil {
		c.resume(op, earlier)
		return
	}
	c.enqueue(op, op.line.waiting.PushBack)
}

func (c *Coordinator) refusal(m *messages.Mutation) error {
	switch {
	case m.Refusal != nil:
		return m.Refusal
	case m.Once && m.State() == messages.Running:
		return messages.ErrCrashed // an earlier life had started it
	case c.state != messages.Online:
		return messages.ErrDisconnected
	case len(c.operations) >= MaxWaiting:
		return messages.ErrOverloaded
	}
	return nil
}

func (c *Coordinator) enqueue(op *operation, push func(any) *list.Element) {
	op.place = push(op)
	c.enter(op, messages.StageQueued)
	c.review(op.line)
	length := op.line.waiting.Len()
	c.Recorder.Update(func(s *observability.Status) {
		s.Mutations.PerCellQueueMax = max(s.Mutations.PerCellQueueMax, length)
	})
}

func (c *Coordinator) lineOf(cell fabric.CellRef) *line {
	l := c.lines[cell]
	if l == nil {
		l = &line{cell: cell}
		c.lines[cell] = l
	}
	return l
}

// review puts a line where its state says it belongs.
func (c *Coordinator) review(l *line) {
	switch canRun := l.holders == 0 && l.waiting.Len() > 0; {
	case canRun && l.place == nil:
		l.place = c.ready.PushBack(l)
	case !canRun && l.place != nil:
		c.ready.Remove(l.place)
		l.place = nil
	}
	if l.holders == 0 && l.waiting.Len() == 0 {
		delete(c.lines, l.cell)
	}
}

// dispatch starts what the limits allow, the longest-waiting cell first.
func (c *Coordinator) dispatch() {
	for place := c.ready.Front(); place != nil && c.active < MaxActive && c.state == messages.Online; {
		l, _ := place.Value.(*line)
		if c.activeIn[l.cell.Space] >= MaxActivePerSpace {
			place = place.Next()
			continue
		}
		op, _ := l.waiting.Front().Value.(*operation)
		if op.Advance(messages.Running) {
			c.occupy(op)
			c.prepare(op, nil)
		} else {
			c.retire(op) // interrupted
		}
		place = c.ready.Front()
	}
}

func (c *Coordinator) occupy(op *operation) {
	if op.place != nil {
		op.line.waiting.Remove(op.place)
		op.place = nil
	}
	op.holds = true
	op.line.holders++
	c.active++
	c.activeIn[op.Cell.Space]++
	c.review(op.line)
}

// vacate lets the next mutation of the cell start.
func (c *Coordinator) vacate(op *operation) {
	if op.place == nil && !op.holds {
		return
	}
	if op.place != nil {
		op.line.waiting.Remove(op.place)
		op.place = nil
	}
	if op.holds {
		op.holds = false
		op.line.holders--
		c.active--
		if c.activeIn[op.Cell.Space]--; c.activeIn[op.Cell.Space] == 0 {
			delete(c.activeIn, op.Cell.Space)
		}
	}
	c.review(op.line)
}

// retire sends the operation's answer, which is staged, and forgets it.
func (c *Coordinator) retire(op *operation) {
	op.timer.Stop()
	c.vacate(op)
	delete(c.operations, op.Mutation)
	c.publish()
	op.Deliver()
	c.syncs = slices.DeleteFunc(c.syncs, func(s *syncPoint) bool { return s.passed(op) })
}

func (c *Coordinator) fail(op *operation, err error) {
	op.Stage(nil, err)
	c.retire(op)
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

// passed counts an operation off, and reports whether the wait is over.
func (s *syncPoint) passed(op *operation) bool {
	if op.arrival <= s.arrival {
		s.left--
	}
	if s.left == 0 {
		s.Answer(messages.Done{})
	}
	return s.Decided()
}
