package mutation

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// inherited is a mutation that one life passes to the next, ahead of new ones.
type inherited struct {
	messages.OnCleanupLane
	mutation *messages.Mutation
}

func (c *Coordinator) inOrder() []*operation {
	return slices.SortedFunc(maps.Values(c.operations), func(a, b *operation) int { return cmp.Compare(a.arrival, b.arrival) })
}

func (c *Coordinator) handOver() {
	for _, op := range c.inOrder() {
		op.timer.Stop()
		c.links.Send(messages.Mutations, &inherited{mutation: op.Mutation})
	}
	for _, s := range c.syncs {
		c.links.Send(messages.Mutations, s.Sync)
	}
}

func (c *Coordinator) stop() {
	for _, op := range c.inOrder() {
		if op.stage == messages.StageSyncing || op.stage == messages.StageProjecting {
			c.fail(op, messages.ErrUnknown)
		} else {
			c.fail(op, messages.ErrClosing)
		}
	}
}

// recover puts the commits in doubt that an earlier life had begun.
func (c *Coordinator) recover() {
	c.journal = openJournal(c.Ledger.Open(ledger.Mutations))
	for _, e := range c.journal.inherited {
		if e.open {
			c.list(c.doubt(e, nil, nil))
		}
	}
}

// resume has the receipt of an earlier attempt answer for an operation.
func (c *Coordinator) resume(op *operation, earlier *entry) {
	op.id, op.entry = earlier.id, earlier
	op.Identify(op.id)
	op.BeginCommit()
	c.occupy(op)
	c.enter(op, messages.StageSyncing)
	c.doubt(earlier, op, nil)
}

// runAfresh is no replay: the earlier attempt is barred from landing.
func (c *Coordinator) runAfresh(op *operation) {
	op.CancelCommit()
	if op.Refusal != nil || op.Once {
		c.fail(op, cmp.Or(op.Refusal, error(messages.ErrCrashed)))
		return
	}
	op.id, op.entry = fabric.NewOpID(), nil
	op.Identify(op.id)
	c.vacate(op)
	c.enqueue(op, op.line.waiting.PushFront)
}

// restarted asks again what a crashed actor has not answered.
func (c *Coordinator) restarted(who messages.Actor) {
	for _, op := range c.inOrder() {
		switch {
		case op.asked == nil || op.askee != who:
		case op.Once && who == messages.Runtime:
			c.fail(op, messages.ErrCrashed)
		default:
			c.links.Send(who, op.asked)
		}
	}
	if who == messages.Connection && len(c.doubts) > 0 {
		c.reconcile()
	}
}
