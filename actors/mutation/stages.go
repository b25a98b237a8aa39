package mutation

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/mutationstate"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// committed is a worker's result.
type committed struct {
	messages.OnCleanupLane
	op      *operation
	entry   *entry
	changes []fabric.Change
	err     error
}

// labelled reports whether CFC writeback follows a mutation. Only cells have labels.
func (c *Coordinator) labelled(op *operation) bool {
	return c.ChecksLabels && op.Tree == messages.CellTree
}

// step takes an operation, which may have ended, through an event.
func (c *Coordinator) step(op *operation, event mutationstate.Event, err error) {
	if op == nil || c.operations[op.Mutation] != op {
		return
	}
	state := mutationstate.Mutation{Stage: op.stage, Labelled: c.labelled(op), Once: op.Once, Answered: op.Decided(), Refusal: op.Refusal}
	next := state.Next(event, err)
	if next.Stage != op.stage {
		op.question = nil
		c.enter(op, next.Stage)
	}
	switch next.Action {
	case mutationstate.Ignore:
	case mutationstate.Prepare:
		op.CancelCommit()
		c.ask(op, op.Projector(), &messages.Prepare{Mutation: op.Mutation, Conflict: op.conflict, Conflicts: op.conflicts})
	case mutationstate.Authorize:
		c.ask(op, messages.Writeback, &messages.Authorize{Mutation: op.Mutation, Need: op.prepared.Need})
	case mutationstate.Plan:
		c.plan(op)
	case mutationstate.Commit:
		c.commit(op)
	case mutationstate.Settle:
		c.awaitReceipt(op)
	case mutationstate.Requeue:
		op.id, op.entry = fabric.NewOpID(), nil
		op.CancelCommit()
		op.Identify(op.id)
		c.queues.Requeue(op.Cell, op)
	case mutationstate.Project:
		c.project(op)
	case mutationstate.Finalize:
		c.ask(op, messages.Writeback, &messages.Finalize{Mutation: op.Mutation})
	case mutationstate.Succeed:
		c.Recorder.Succeeded(op.id)
		c.finish(op)
	case mutationstate.Fail:
		c.fail(op, next.Err)
	case mutationstate.Abandon:
		c.abandon(op, fmt.Errorf("a commit was not confirmed by its deadline of %s", op.Deadline().Sub(op.Started)))
	case mutationstate.FailLanded:
		c.noteOutcome(op.id, true)
		c.fail(op, next.Err)
	}
}

// giveUp repeats its event until the operation has ended.
func (c *Coordinator) giveUp(op *operation, event mutationstate.Event) {
	for op != nil && c.operations[op.Mutation] == op {
		c.step(op, event, nil)
	}
}

func (c *Coordinator) enter(op *operation, stage messages.Stage) {
	op.stage = stage
	op.Event(string(stage))
	if c.OnStage != nil {
		c.OnStage(stage)
	}
}

func (c *Coordinator) ask(op *operation, who messages.Actor, question messages.Message) {
	op.question, op.asked = question, who
	c.Send(who, question)
}

// at returns the mutation's operation if it is at the stage.
func (c *Coordinator) at(stage messages.Stage, m *messages.Mutation) *operation {
	if op := c.operations[m]; op != nil && op.stage == stage {
		return op
	}
	return nil
}

func (c *Coordinator) prepared(m *messages.Prepared) {
	op, event := c.at(messages.StageValidating, m.Mutation), mutationstate.Prepared
	if op == nil {
		return
	} else if len(m.Need.Claims) > 0 {
		event = mutationstate.PreparedWithClaims
	}
	op.prepared = m
	c.step(op, event, m.Err)
}

func (c *Coordinator) authorized(m *messages.Authorized) {
	op := c.at(messages.StageCFCPrepared, m.Mutation)
	if op == nil || op.question != m.Question {
		return
	}
	if labelling := op.prepared.Labelling; labelling != nil {
		labelling.Marks, labelling.Checked = m.Marks, m.Checked
	}
	c.step(op, mutationstate.Authorized, m.Err)
}

func (c *Coordinator) plan(op *operation) {
	planner := op.prepared.Planner
	plan := func() *messages.Planned {
		commit, err := planner.Plan()
		return &messages.Planned{Mutation: op.Mutation, Commit: commit, Err: err}
	}
	if evaluation, live := planner.(layout.Evaluation); live {
		c.ask(op, messages.Runtime, &messages.Evaluate{Mutation: op.Mutation, Evaluation: evaluation})
	} else if layout.IsQuick(planner) {
		c.planned(plan())
	} else {
		c.Go(func(context.Context) messages.Message { return plan() })
	}
}

func (c *Coordinator) planned(m *messages.Planned) {
	switch op := c.at(messages.StageApplying, m.Mutation); {
	case op == nil:
	case m.Err == nil && !op.BeginCommit():
		c.finish(op)
	default:
		op.commit = m.Commit
		c.step(op, mutationstate.Planned, m.Err)
	}
}

func (c *Coordinator) commit(op *operation) {
	commit, labelling := op.commit, op.prepared.Labelling
	commit.ID, commit.By = op.id, c.Author
	commit.By.UID = op.Origin.UID
	if op.Fence != 0 {
		commit.Fence = fabric.Session{Gateway: c.Gateway, Number: op.Fence}
	}
	aborted, abort := context.WithDeadline(context.Background(), op.Deadline())
	op.entry, op.abort = c.journal.begin(op.id, op.Origin.Unique, op.Cell), abort
	result := &committed{op: op, entry: op.entry}
	c.Go(func(ctx context.Context) messages.Message {
		defer abort()
		defer context.AfterFunc(ctx, abort)()
		if labelling != nil {
			commit, result.err = labelling.Complete(commit)
		}
		if result.err == nil {
			result.err = c.Recorder.StoreCall(aborted, op.Slot, "commit", func(ctx context.Context) (err error) {
				result.changes, err = c.Backend.Commit(ctx, commit)
				return err
			})
		}
		return result
	})
}

func (c *Coordinator) committed(m *committed) {
	op, known := m.op, m.err == nil || fabric.NothingApplied(m.err)
	if u := c.unsettled[m.entry.id]; u != nil && known {
		c.resolve(u, fabric.Receipt{Committed: m.err == nil}) // the call came back after all
	}
	if c.at(messages.StageSyncing, op.Mutation) != op {
		return
	}
	if !known {
		c.block(m.entry).cause = m.err
		c.step(op, mutationstate.Unconfirmed, nil)
		return
	}
	c.journal.end(m.entry, m.err == nil)
	if conflict, conflicted := errors.AsType[*fabric.ConflictError](m.err); conflicted {
		op.conflict, op.conflicts = conflict, op.conflicts+1
		c.step(op, mutationstate.Conflicted, nil)
		return
	}
	if errors.Is(m.err, fabric.ErrUnavailable) {
		c.markSuspect(op.Cell.Space, m.err)
	}
	op.changes = m.changes
	c.step(op, mutationstate.Landed, m.err)
}

func (c *Coordinator) project(op *operation) {
	if c.labelled(op) {
		c.Send(messages.Writeback, &messages.Landed{Mutation: op.Mutation})
	}
	c.ask(op, op.Projector(), &messages.Project{Mutation: op.Mutation, ID: op.id, Changes: op.changes, Await: op.position})
	c.announce(op)
	// The tree takes its messages in order, so the next in the queue is prepared against this commit.
	c.queues.Remove(op)
}

// announce tells the connection actor of a commit whose positions leave no room for another's.
func (c *Coordinator) announce(op *operation) {
	first := slices.IndexFunc(op.changes, func(change fabric.Change) bool { return change.Op == op.id })
	if first < 0 {
		return
	}
	if own := op.changes[first:]; int(own[len(own)-1].Seq-own[0].Seq) == len(own)-1 {
		c.Send(messages.Connection, &messages.Committed{Space: op.Cell.Space, First: own[0].Seq, Last: own[len(own)-1].Seq})
	}
}
