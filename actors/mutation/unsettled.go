package mutation

import (
	"context"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/mutationstate"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// unsettled is a commit that may or may not have landed. It blocks its queue.
type unsettled struct {
	entry *entry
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

// recover settles the commits that an earlier incarnation had begun.
func (c *Coordinator) recover() {
	c.journal = openJournal(c.Ledger.Open(ledger.Mutations))
	for _, e := range c.journal.inherited {
		if e.open {
			c.list(c.block(e))
			c.settle(e)
		}
	}
}

// resume has the receipt of an earlier attempt answer for an operation.
func (c *Coordinator) resume(op *operation, earlier *entry) {
	op.id, op.entry = earlier.id, earlier
	op.Identify(op.id)
	op.BeginCommit()
	c.queues.Activate(op.Cell, op)
	c.enter(op, messages.StageSyncing)
	c.step(op, mutationstate.Unconfirmed, nil)
}

func (c *Coordinator) block(e *entry) *unsettled {
	u := c.unsettled[e.id]
	if u == nil {
		u = &unsettled{entry: e}
		c.unsettled[e.id] = u
		c.queues.Block(e.cell)
	}
	return u
}

func (c *Coordinator) unblock(u *unsettled) {
	delete(c.unsettled, u.entry.id)
	c.queues.Unblock(u.entry.cell)
	c.reportIfReconciled(c.Shard(u.entry.cell.Space))
}

// awaitReceipt asks for it at once, so that the caller may yet learn the outcome.
func (c *Coordinator) awaitReceipt(op *operation) {
	u := c.block(op.entry)
	if _, ok := c.Backend.(fabric.Receipts); !ok {
		c.abandon(op, errors.Join(errors.New("the outcome of a commit is unknown"), u.cause))
		return
	}
	u.waiter = op
	c.settle(op.entry)
}

// abandon fails an operation, and leaves its commit unsettled.
func (c *Coordinator) abandon(op *operation, cause error) {
	if op.abort != nil {
		op.abort()
	}
	u := c.block(op.entry)
	u.waiter = nil
	c.list(u)
	c.markSuspect(op.Cell.Space, cause)
	c.fail(op, messages.ErrUnknown)
}

func (c *Coordinator) list(u *unsettled) {
	u.listed = true
	c.Recorder.NoteUnknown(u.entry.id, observability.Pending)
}

func (c *Coordinator) noteOutcome(id fabric.OpID, committed bool) {
	outcome := observability.NotCommitted
	if committed {
		outcome = observability.Committed
	}
	c.Recorder.NoteUnknown(id, outcome)
	c.Recorder.Log.Info().Stringer("id", id).Str("settled", string(outcome)).Msg("unknown outcome settled")
}

func (c *Coordinator) settle(e *entry) {
	id, space := e.id, e.cell.Space
	c.Go(func(ctx context.Context) messages.Message {
		receipt, err := c.Receipt(ctx, space, id)
		return &settled{id: id, receipt: receipt, err: err}
	})
}

func (c *Coordinator) settled(m *settled) {
	switch u := c.unsettled[m.id]; {
	case u == nil:
	case m.err == nil:
		c.resolve(u, m.receipt)
	case errors.Is(m.err, fabric.ErrCompacted):
		// There is no receipt to be had. The outcome stays pending in .status. The journal keeps the
		// entry, or a request that is resent later would be taken for one that never began a commit.
		c.list(u)
		c.journal.retire(u.entry)
		c.unblock(u)
		c.step(u.waiter, mutationstate.Landed, messages.ErrUnknown)
	default:
		c.markSuspect(u.entry.cell.Space, fmt.Errorf("settle operation %s: %w", m.id, m.err))
	}
}

func (c *Coordinator) resolve(u *unsettled, receipt fabric.Receipt) {
	c.journal.end(u.entry, receipt.Committed)
	if u.listed {
		c.noteOutcome(u.entry.id, receipt.Committed)
	}
	switch op := u.waiter; {
	case op == nil:
	case receipt.Committed:
		op.position = receipt.Seq
		c.step(op, mutationstate.Landed, nil)
	case u.cause != nil:
		// Not wrapped: whatever the store said, this is no timeout.
		c.step(op, mutationstate.Landed, fmt.Errorf("%w: %s", fabric.ErrRejected, u.cause.Error()))
	default:
		c.step(op, mutationstate.Barred, nil)
	}
	c.unblock(u)
}

func (c *Coordinator) reconcile(shard int) {
	c.reconciling[shard] = true
	for _, u := range c.unsettled {
		if c.Shard(u.entry.cell.Space) == shard {
			c.settle(u.entry)
		}
	}
	c.reportIfReconciled(shard)
}

func (c *Coordinator) hasUnsettled(shard int) bool {
	for _, u := range c.unsettled {
		if c.Shard(u.entry.cell.Space) == shard {
			return true
		}
	}
	return false
}

// doubt returns an error while a commit to the shard may still land, though its caller has had an answer.
func (c *Coordinator) doubt(shard int) error {
	inDoubt := c.hasUnsettled(shard)
	for _, op := range c.operations {
		// Its slot can expire before the coordinator has given it up.
		inDoubt = inDoubt || op.stage == messages.StageSyncing && op.Decided() && c.Shard(op.Cell.Space) == shard
	}
	if inDoubt {
		return messages.Weighted(messages.ErrDisconnected, messages.Quiet)
	}
	return nil
}

func (c *Coordinator) reportIfReconciled(shard int) {
	if c.reconciling[shard] && !c.hasUnsettled(shard) {
		delete(c.reconciling, shard)
		c.Send(messages.Connection, &messages.Reconciled{Shard: shard})
	}
}
