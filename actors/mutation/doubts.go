package mutation

import (
	"context"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// doubt is a commit that may or may not have landed. It holds its cell's line.
type doubt struct {
	entry *entry
	line  *line
	// waiter is the operation whose caller can still be told the outcome.
	waiter *operation
	// cause is the store's error, or nil if the commit's owner crashed.
	cause error
	// listed is set once .status shows the commit as unknown.
	listed bool
}

// settled is a worker's result.
type settled struct {
	messages.OnCleanupLane
	id      fabric.OpID
	receipt fabric.Receipt
	err     error
}

// doubt asks for the receipt at once, so that the caller may yet get a verdict.
func (c *Coordinator) doubt(e *entry, waiter *operation, cause error) *doubt {
	d := c.hold(e)
	d.waiter, d.cause = waiter, cause
	if _, ok := c.Backend.(fabric.Receipts); !ok && waiter != nil {
		c.abandon(waiter)
		c.distrust(errors.Join(errors.New("the outcome of a commit is unknown"), cause))
		c.fail(waiter, messages.ErrUnknown)
		return d
	}
	c.settle(d)
	return d
}

func (c *Coordinator) hold(e *entry) *doubt {
	d := c.doubts[e.id]
	if d == nil {
		d = &doubt{entry: e, line: c.lineOf(e.cell)}
		c.doubts[e.id] = d
		d.line.holders++
		c.review(d.line)
	}
	return d
}

// abandon leaves an operation's commit in doubt, with nobody waiting.
func (c *Coordinator) abandon(op *operation) {
	d := c.hold(op.entry)
	d.waiter = nil
	c.list(d)
}

func (c *Coordinator) list(d *doubt) {
	d.listed = true
	c.Recorder.NoteUnknown(d.entry.id, observability.Pending)
}

func (c *Coordinator) noteOutcome(id fabric.OpID, committed bool) {
	outcome := observability.NotCommitted
	if committed {
		outcome = observability.Committed
	}
	c.Recorder.NoteUnknown(id, outcome)
	c.Recorder.Log.Info().Stringer("id", id).Str("settled", string(outcome)).Msg("unknown outcome settled")
}

func (c *Coordinator) settle(d *doubt) {
	result := &settled{id: d.entry.id, err: fabric.ErrCompacted}
	c.links.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithTimeout(ctx, c.Probe)
		defer cancel()
		if receipts, ok := c.Backend.(fabric.Receipts); ok {
			result.receipt, result.err = receipts.Settle(ctx, result.id)
		}
		return result
	})
}

func (c *Coordinator) settled(m *settled) {
	switch d := c.doubts[m.id]; {
	case d == nil:
	case m.err == nil:
		c.resolve(d, m.receipt)
	case errors.Is(m.err, fabric.ErrCompacted):
		// There is no receipt to be had. The outcome stays pending in .status.
		c.list(d)
		c.journal.forget(d.entry)
		if c.lift(d); d.waiter != nil {
			c.fail(d.waiter, messages.ErrUnknown)
		}
	default:
		c.distrust(fmt.Errorf("settle operation %s: %w", m.id, m.err))
	}
}

func (c *Coordinator) resolve(d *doubt, receipt fabric.Receipt) {
	c.journal.end(d.entry, receipt.Committed)
	if d.listed {
		c.noteOutcome(d.entry.id, receipt.Committed)
	}
	switch op := d.waiter; {
	case op == nil:
	case receipt.Committed:
		c.project(op, nil, receipt.Seq)
	case d.cause != nil:
		// Not wrapped: whatever the store said, this is no timeout.
		c.fail(op, fmt.Errorf("%w: %s", fabric.ErrRejected, d.cause.Error()))
	default:
		c.runAfresh(op)
	}
	c.lift(d)
}

func (c *Coordinator) lift(d *doubt) {
	delete(c.doubts, d.entry.id)
	d.line.holders--
	c.review(d.line)
	c.reportIfReconciled()
}

func (c *Coordinator) reconcile() {
	c.reconciling = true
	for _, d := range c.doubts {
		c.settle(d)
	}
	c.reportIfReconciled()
}

func (c *Coordinator) reportIfReconciled() {
	if c.reconciling && len(c.doubts) == 0 {
		c.reconciling = false
		c.links.Send(messages.Connection, &messages.Reconciled{})
	}
}
