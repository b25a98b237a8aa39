package mutation

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// applied is a worker's result.
type applied struct {
	messages.OnCleanupLane
	op      *operation
	entry   *entry
	changes []fabric.Change
	err     error
}

// at returns the mutation's operation if it is at the stage.
func (c *Coordinator) at(stage messages.Stage, m *messages.Mutation) *operation {
	if op := c.operations[m]; op != nil && op.stage == stage {
		return op
	}
	return nil
}

func (c *Coordinator) ask(op *operation, who messages.Actor, question messages.Message) {
	op.asked, op.askee = question, who
	c.links.Send(who, question)
}

func (c *Coordinator) prepare(op *operation, conflict *fabric.ConflictError) {
	c.enter(op, messages.StageValidating)
	c.ask(op, op.Projector(), &messages.Prepare{Mutation: op.Mutation, Conflict: conflict, Conflicts: op.conflicts})
}

func (c *Coordinator) prepared(m *messages.Prepared) {
	op := c.at(messages.StageValidating, m.Mutation)
	if op == nil {
		return
	}
	if op.asked = nil; m.Err != nil {
		c.fail(op, m.Err)
		return
	}
	if op.prepared = m; len(m.Need.Claims) > 0 {
		c.authorize(op)
	} else {
		c.plan(op)
	}
}

func (c *Coordinator) plan(op *operation) {
	m := op.prepared
	c.enter(op, messages.StageApplying)
	plan := func() *messages.Planned {
		commit, err := m.Planner.Plan()
		return &messages.Planned{Mutation: m.Mutation, Commit: commit, Err: err}
	}
	if evaluation, live := m.Planner.(layout.Evaluation); live {
		c.ask(op, messages.Runtime, &messages.Evaluate{Mutation: m.Mutation, Evaluation: evaluation})
	} else if layout.IsQuick(m.Planner) {
		c.planned(plan())
	} else {
		c.links.Go(func(context.Context) messages.Message { return plan() })
	}
}

func (c *Coordinator) planned(m *messages.Planned) {
	op := c.at(messages.StageApplying, m.Mutation)
	switch {
	case op == nil:
		return
	case m.Err != nil:
		c.fail(op, m.Err)
		return
	case !op.BeginCommit():
		c.retire(op)
		return
	}
	commit, labelling := m.Commit, op.prepared.Labelling
	commit.ID, op.asked = op.id, nil
	if op.Fence != 0 {
		commit.Fence = fabric.Session{Gateway: c.Gateway, Number: op.Fence}
	}
	entry := c.journal.begin(op.id, op.Origin.Unique, op.Cell)
	aborted, abort := context.WithDeadline(context.Background(), op.Deadline())
	op.entry, op.abort = entry, abort
	c.links.Go(func(ctx context.Context) messages.Message {
		defer abort()
		defer context.AfterFunc(ctx, abort)()
		result := &applied{op: op, entry: entry}
		if labelling != nil {
			if commit, result.err = labelling.Complete(commit); result.err != nil {
				return result
			}
		}
		result.err = c.Recorder.StoreCall(aborted, op.Slot, "commit", func(ctx context.Context) (err error) {
			result.changes, err = c.Backend.Commit(ctx, commit)
			return err
		})
		return result
	})
	c.enter(op, messages.StageSyncing)
}

func (c *Coordinator) applied(m *applied) {
	op, known := m.op, m.err == nil || fabric.NothingApplied(m.err)
	if d := c.doubts[m.entry.id]; d != nil && known {
		c.resolve(d, fabric.Receipt{Committed: m.err == nil}) // the call came back after all
	}
	if c.at(messages.StageSyncing, op.Mutation) != op {
		return
	}
	if !known {
		c.doubt(m.entry, op, m.err)
		return
	}
	c.journal.end(m.entry, m.err == nil)
	conflict, conflicted := errors.AsType[*fabric.ConflictError](m.err)
	switch {
	case m.err == nil:
		c.project(op, m.changes, 0)
	case conflicted:
		// Nothing was applied, so planning again is no replay.
		op.conflicts++
		op.CancelCommit()
		c.prepare(op, conflict)
	case errors.Is(m.err, fabric.ErrUnavailable):
		c.distrust(m.err)
		c.fail(op, m.err)
	default:
		c.fail(op, m.err)
	}
}

func (c *Coordinator) project(op *operation, changes []fabric.Change, await fabric.Seq) {
	if c.enter(op, messages.StageProjecting); c.labels(op) {
		c.links.Send(messages.Writeback, &messages.Landed{Mutation: op.Mutation})
	}
	c.ask(op, op.Projector(), &messages.Project{Mutation: op.Mutation, ID: op.id, Changes: changes, Await: await})
	c.announce(op, changes)
	// The projection takes its messages in order, so the next in line is
	// prepared against this commit.
	c.vacate(op)
}

// announce tells the connection actor of a commit whose positions leave no room for another's.
func (c *Coordinator) announce(op *operation, changes []fabric.Change) {
	first := slices.IndexFunc(changes, func(change fabric.Change) bool { return change.Op == op.id })
	if first < 0 {
		return
	}
	if own := changes[first:]; int(own[len(own)-1].Seq-own[0].Seq) == len(own)-1 {
		c.links.Send(messages.Connection, &messages.Committed{Space: op.Cell.Space, First: own[0].Seq, Last: own[len(own)-1].Seq})
	}
}

func (c *Coordinator) projected(m *messages.Projected) {
	if op := c.at(messages.StageProjecting, m.Mutation); op != nil {
		c.finalize(op)
	}
}

func (c *Coordinator) succeed(op *operation) {
	c.Recorder.Succeeded(op.id)
	c.retire(op)
}

func (c *Coordinator) overdue(m *overdue) {
	op := c.operations[m.mutation]
	if op == nil {
		return
	}
	switch op.stage {
	case messages.StageSyncing:
		if op.abort != nil {
			op.abort()
		}
		c.abandon(op)
		c.distrust(fmt.Errorf("a commit was not confirmed by its deadline of %s", op.Deadline().Sub(op.Started)))
		c.fail(op, messages.ErrUnknown)
	case messages.StageProjecting:
		if op.Decided() { // only the kernel's caches are slow
			if c.finalize(op); c.labels(op) {
				c.succeed(op)
			}
			return
		}
		c.noteOutcome(op.id, true)
		c.fail(op, messages.ErrUnknown)
	case messages.StageFinalizing:
		c.succeed(op) // the commit stands
	default:
		c.fail(op, messages.ErrTimeout)
	}
}
