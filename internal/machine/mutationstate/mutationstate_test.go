package mutationstate

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// awaited has the events that each stage waits for, and what each leads to.
var awaited = map[messages.Stage]map[Event]Step{
	messages.StageQueued:      {Turn: {messages.StageValidating, Prepare, nil}},
	messages.StageValidating:  {Prepared: {messages.StageApplying, Plan, nil}, PreparedWithClaims: {messages.StageCFCPrepared, Authorize, nil}},
	messages.StageCFCPrepared: {Authorized: {messages.StageApplying, Plan, nil}},
	messages.StageApplying:    {Planned: {messages.StageSyncing, Commit, nil}},
	messages.StageSyncing: {
		Landed: {messages.StageProjecting, Project, nil}, Conflicted: {messages.StageValidating, Prepare, nil},
		Unconfirmed: {messages.StageSyncing, Settle, nil}, Barred: {messages.StageQueued, Requeue, nil},
	},
	messages.StageProjecting: {Projected: {messages.StageFinalizing, Finalize, nil}},
	messages.StageFinalizing: {Finalized: {messages.StageFinalizing, Succeed, nil}},
}

func TestAStageTakesItsOwnEventsAndIgnoresLateOnes(t *testing.T) {
	for stage, steps := range awaited {
		for event := range Overdue {
			m := Mutation{Stage: stage, Labelled: true}
			want, takes := steps[event]
			if !takes {
				want = Step{Stage: stage, Action: Ignore}
				require.Equal(t, want, m.Next(event, fabric.ErrStale), "%s, event %d", stage, event)
			}
			require.Equal(t, want, m.Next(event, nil), "%s, event %d", stage, event)
		}
	}
}

func TestACommitThatMayHaveLandedIsNeverAKnownFailure(t *testing.T) {
	for stage := range awaited {
		mayHaveLanded := stage == messages.StageSyncing || stage == messages.StageProjecting || stage == messages.StageFinalizing
		for flags := range 8 {
			m := Mutation{Stage: stage, Labelled: flags&1 != 0, Once: flags&2 != 0, Answered: flags&4 != 0}
			for event := range EventCount {
				switch step := m.Next(event, nil); {
				case !mayHaveLanded && event == Overdue:
					require.Equal(t, Step{stage, Fail, messages.ErrTimeout}, step)
				case !mayHaveLanded && event == Stopping:
					require.Equal(t, Step{stage, Fail, messages.ErrClosing}, step)
				case stage == messages.StageSyncing && event == Barred: // it is known not to have landed
				case step.Action > Succeed || stage == messages.StageSyncing && event >= Overdue:
					require.Equal(t, messages.ErrUnknown, step.Err, "%+v, event %d", m, event)
				default:
					require.NoError(t, step.Err, "%+v, event %d", m, event)
				}
			}
		}
	}
}

func TestARefusalEndsAMutationAndAHandlersCallIsNotRepeated(t *testing.T) {
	const syncing = messages.StageSyncing
	require.Equal(t, Step{syncing, Fail, fabric.ErrStale}, Mutation{Stage: syncing}.Next(Landed, fabric.ErrStale))
	require.Equal(t, Step{syncing, Fail, fabric.ErrStale}, Mutation{Stage: syncing, Refusal: fabric.ErrStale}.Next(Barred, nil))
	require.Equal(t, Step{syncing, Fail, messages.ErrCrashed}, Mutation{Stage: syncing, Once: true}.Next(Barred, nil))
}

func TestAnUnlabelledMutationSucceedsOnceProjected(t *testing.T) {
	require.Equal(t, Succeed, Mutation{Stage: messages.StageProjecting}.Next(Projected, nil).Action)
}
