// Package mutationstate is the stages of one mutation:
//
//	queued → validating → cfc-prepared → applying → syncing → projecting → finalizing → succeeded
//
// From any stage it may end as failed-known, timed-out-unknown or
// disconnected-readonly. A conflict leads from syncing back to validating.
package mutationstate

import (
	"cmp"

	"github.com/fabricfs/fabricfs/messages"
)

// Event is what happens to a mutation.
type Event uint8

// The events.
const (
	// Turn says that it may start.
	Turn Event = iota
	// Prepared is its tree's answer. PreparedWithClaims needs CFC's consent too.
	Prepared
	PreparedWithClaims
	Authorized
	Planned
	// Landed, Conflicted and Unconfirmed are the store's answers, or a receipt's. Landed with an error is a refusal.
	Landed
	Conflicted
	Unconfirmed
	// Barred says that the commit that a crashed coordinator began has not landed, and never will.
	Barred
	Projected
	Finalized
	// Overdue says that its deadline is about to pass, and Stopping that the mount is ending.
	Overdue
	Stopping
	// EventCount is the number of events.
	EventCount
)

// Action is what the coordinator does next.
type Action uint8

// The actions.
const (
	// Ignore is for an event that comes too late.
	Ignore Action = iota
	Prepare
	Authorize
	Plan
	Commit
	// Settle asks for the commit's receipt.
	Settle
	// Requeue starts again, under a new ID.
	Requeue
	Project
	Finalize
	// Succeed, Fail and the two below end the mutation.
	Succeed
	Fail
	// Abandon leaves its commit unsettled. FailLanded is for one that stands, but was not shown in time.
	Abandon
	FailLanded
)

// Mutation is all that the transitions depend on.
type Mutation struct {
	Stage messages.Stage
	// Labelled is set if CFC follows it, Once if it is a handler's call, and Answered if its reply is fixed.
	Labelled, Once, Answered bool
	// Refusal is why it may not run, if an earlier attempt has not landed.
	Refusal error
}

// Step is a transition. Err is set with the actions that fail.
type Step struct {
	Stage  messages.Stage
	Action Action
	Err    error
}

// Next returns the transition for an event, which may have come with an error.
func (m Mutation) Next(event Event, err error) Step {
	to := func(stage messages.Stage, action Action) Step { return Step{Stage: stage, Action: action} }
	switch {
	case event == Overdue || event == Stopping:
		return m.giveUp(event)
	case m.Stage != event.expectedAt():
		return to(m.Stage, Ignore)
	case err != nil:
		return Step{m.Stage, Fail, err}
	}
	switch event {
	case Turn, Conflicted: // nothing was applied, so planning again is no replay
		return to(messages.StageValidating, Prepare)
	case PreparedWithClaims:
		return to(messages.StageCFCPrepared, Authorize)
	case Prepared, Authorized:
		return to(messages.StageApplying, Plan)
	case Planned:
		return to(messages.StageSyncing, Commit)
	case Unconfirmed:
		return to(messages.StageSyncing, Settle)
	case Barred:
		if m.Refusal != nil || m.Once {
			return Step{m.Stage, Fail, cmp.Or(m.Refusal, error(messages.ErrCrashed))}
		}
		return to(messages.StageQueued, Requeue)
	case Landed:
		return to(messages.StageProjecting, Project)
	case Projected:
		return m.finalize()
	default:
		return to(m.Stage, Succeed)
	}
}

func (e Event) expectedAt() messages.Stage {
	return [EventCount]messages.Stage{
		Turn: messages.StageQueued, Prepared: messages.StageValidating, PreparedWithClaims: messages.StageValidating,
		Authorized: messages.StageCFCPrepared, Planned: messages.StageApplying,
		Landed: messages.StageSyncing, Conflicted: messages.StageSyncing, Unconfirmed: messages.StageSyncing, Barred: messages.StageSyncing,
		Projected: messages.StageProjecting, Finalized: messages.StageFinalizing,
	}[e]
}

func (m Mutation) finalize() Step {
	if m.Labelled {
		return Step{Stage: messages.StageFinalizing, Action: Finalize}
	}
	return Step{Stage: messages.StageFinalizing, Action: Succeed}
}

// giveUp never says that a commit has failed which may have landed.
func (m Mutation) giveUp(event Event) Step {
	switch {
	case m.Stage == messages.StageFinalizing:
		return Step{Stage: m.Stage, Action: Succeed}
	case m.Stage == messages.StageProjecting && m.Answered: // only the kernel's caches are slow
		return m.finalize()
	case m.Stage == messages.StageProjecting:
		return Step{m.Stage, FailLanded, messages.ErrUnknown}
	case m.Stage == messages.StageSyncing && event == Overdue:
		return Step{m.Stage, Abandon, messages.ErrUnknown}
	case m.Stage == messages.StageSyncing:
		return Step{m.Stage, Fail, messages.ErrUnknown}
	case event == Overdue:
		return Step{m.Stage, Fail, messages.ErrTimeout}
	}
	return Step{m.Stage, Fail, messages.ErrClosing}
}
