package locks_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/locks"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const node messages.NodeID = 7

type fixture struct {
	*locks.Machine
	now time.Time
}

// newFixture returns a machine whose locks are claimed in a store if they are shared.
func newFixture(shared bool) *fixture {
	cfg := locks.Config{Deadlines: messages.Deadlines{}.WithDefaults(), Shards: 1, ShardOf: func(string) (int, bool) { return 0, shared }}
	return &fixture{locks.New(cfg), time.Now()}
}

func (r *fixture) step(event messages.Message) []machine.Effect {
	r.Step(r.now, event)
	return r.Take()
}

// lock acts on one byte, exclusively.
func (r *fixture) lock(action messages.LockAction, owner uint64, at int64) []machine.Effect {
	return r.step(&messages.LockFile{Key: messages.NewLockKey("home", "f"), Lock: &messages.Lock{
		Slot: newSlot(messages.OpGetattr), At: messages.At{Node: node}, Action: action, Owner: owner, Range: fabric.Lock{Exclusive: true, Start: at, End: at},
	}})
}

// leased has owner 1 hold byte 0 under a lease, and returns the effects of asking for it.
func leased(t *testing.T) (*fixture, []machine.Effect) {
	t.Helper()
	r := newFixture(true)
	effects := r.lock(messages.LockTry, 1, 0)
	require.Empty(t, all[locks.Grant](effects), "the store has not answered")
	claim := only[locks.Claim](t, effects)
	require.True(t, claim.Claim.Lease)
	claim.Answer.Result = fabric.ClaimResult{Outcome: fabric.ClaimLeased, Session: 5, Remaining: time.Minute}
	only[locks.Grant](t, r.step(claim.Answer))
	return r, effects
}

func TestAWaiterGetsTheLockAtTheUnlockAndACycleIsRefused(t *testing.T) {
	r := newFixture(false)
	only[locks.Grant](t, r.lock(messages.LockTry, 1, 0))
	only[locks.Grant](t, r.lock(messages.LockTry, 2, 1))
	require.Equal(t, messages.ErrLocked, only[machine.Reply](t, r.lock(messages.LockTry, 2, 0)).Err)
	require.Empty(t, all[locks.Grant](r.lock(messages.LockWait, 2, 0)))
	require.Equal(t, messages.ErrDeadlock, only[machine.Reply](t, r.lock(messages.LockWait, 1, 1)).Err)
	require.Equal(t, uint64(2), only[locks.Grant](t, r.lock(messages.LockDrop, 1, 0)).Request.Owner)
	require.Zero(t, r.Status().Waiting)
}

func TestALockWhoseCallerWasToldOfAFailureIsTakenBack(t *testing.T) {
	r := newFixture(false)
	r.step(only[locks.UndoOnFailure](t, r.lock(messages.LockTry, 1, 0)).Revoke)
	require.Zero(t, r.Status().Files)
	only[locks.Grant](t, r.lock(messages.LockTry, 2, 0))
}

func TestALeaseSparesTheStoreAndItsRecallSavesFilesFirst(t *testing.T) {
	r, began := leased(t)
	effects := r.lock(messages.LockTry, 2, 9)
	only[locks.Grant](t, effects)
	require.Empty(t, all[locks.Claim](effects))

	polled := only[locks.Poll](t, began).Answer
	polled.Claims.Recalled = map[string]bool{only[locks.Claim](t, began).Claim.File: true}
	effects = r.step(polled)
	require.Empty(t, all[locks.Claim](effects))
	claim := only[locks.Claim](t, r.step(only[locks.SaveFiles](t, effects).Answer)).Claim
	require.False(t, claim.Lease)
	require.Len(t, claim.Held, 2)
}

func TestAnUnlockSucceedsByItsDeadlineThoughOtherFilesAreNotSaved(t *testing.T) {
	r := newFixture(true)
	claim := only[locks.Claim](t, r.lock(messages.LockTry, 1, 0))
	claim.Answer.Result = fabric.ClaimResult{Outcome: fabric.ClaimGranted, Session: 5, Remaining: time.Minute}
	only[locks.Grant](t, r.step(claim.Answer))
	effects := r.lock(messages.LockDrop, 1, 0)
	require.Empty(t, all[machine.Reply](effects))

	overdue := r.step(only[machine.Timer](t, effects).Message)
	require.NoError(t, only[machine.Reply](t, overdue).Err)
	require.Empty(t, all[locks.Claim](overdue), "no other mount gets the lock before the files are saved")
	claim = only[locks.Claim](t, r.step(only[locks.SaveFiles](t, effects).Answer))
	require.Empty(t, claim.Claim.Held)
	claim.Answer.Result = fabric.ClaimResult{Session: 5, Remaining: time.Minute}
	require.Empty(t, all[machine.Reply](r.step(claim.Answer)))
}

func TestLocksEndWithTheSession(t *testing.T) {
	r, began := leased(t)
	r.now = r.now.Add(time.Minute)
	require.Empty(t, all[locks.Grant](r.lock(messages.LockTry, 2, 9)), "the lease is over")
	effects := r.step(only[machine.Timer](t, began).Message)
	only[locks.Lost](t, effects)
	require.Empty(t, only[locks.Record](t, effects).Held)
	require.Contains(t, effects, machine.Send{To: node.Owner(), Message: &messages.LocksLost{Node: node}})
}

func TestRestoredLocksStillKeepOthersOut(t *testing.T) {
	r := newFixture(false)
	r.Restore(r.now, all[locks.Record](newFixture(false).lock(messages.LockTry, 1, 0)), observability.Locks{})
	require.Equal(t, messages.ErrLocked, only[machine.Reply](t, r.lock(messages.LockTry, 2, 0)).Err)
}

type unobserved struct{}

func (unobserved) Opened(*messages.Slot)         {}
func (unobserved) Replied(*messages.Slot, error) {}

func newSlot(op messages.Op) *messages.Slot {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour, CellWrite: time.Hour}, Observer: unobserved{}}
	return slots.Open(op, messages.Origin{}, nil)
}

// all returns the effects of one type.
func all[E machine.Effect](effects []machine.Effect) (found []E) {
	for _, effect := range effects {
		if e, ok := effect.(E); ok {
			found = append(found, e)
		}
	}
	return found
}

func only[E machine.Effect](t *testing.T, effects []machine.Effect) E {
	t.Helper()
	found := all[E](effects)
	require.Len(t, found, 1, "among %+v", effects)
	return found[0]
}
