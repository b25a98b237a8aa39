package mutation

import "github.com/fabricfs/fabricfs/messages"

// labels reports whether the writeback actor follows a mutation. Files have no labels.
func (c *Coordinator) labels(op *operation) bool { return c.ChecksLabels && op.File == nil }

// authorize has the writeback actor match a mutation with its prepares.
func (c *Coordinator) authorize(op *operation) {
	c.enter(op, messages.StageCFCPrepared)
	c.ask(op, messages.Writeback, &messages.Authorize{Mutation: op.Mutation, Need: op.prepared.Need})
}

func (c *Coordinator) authorized(m *messages.Authorized) {
	op := c.at(messages.StageCFCPrepared, m.Mutation)
	if op == nil || op.asked != m.Question {
		return
	}
	if op.asked = nil; m.Err != nil {
		c.fail(op, m.Err)
		return
	}
	if labelling := op.prepared.Labelling; labelling != nil {
		labelling.Marks, labelling.Checked = m.Marks, m.Checked
	}
	c.plan(op)
}

// finalize answers a mutation, once the writeback actor has ended its records.
func (c *Coordinator) finalize(op *operation) {
	if c.enter(op, messages.StageFinalizing); c.labels(op) {
		c.ask(op, messages.Writeback, &messages.Finalize{Mutation: op.Mutation})
	} else {
		c.succeed(op)
	}
}

func (c *Coordinator) finalized(m *messages.Finalized) {
	if op := c.at(messages.StageFinalizing, m.Mutation); op != nil {
		c.succeed(op)
	}
}
