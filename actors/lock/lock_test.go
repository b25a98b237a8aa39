package lock_test

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func lockedElsewhere(t *testing.T, w *sim.World) (m *sim.Mount, holder, other *sim.File) {
	m = w.Mount()
	holder = m.Client(1).MustOpen(sim.Files+"/f", os.O_RDWR|os.O_CREATE)
	require.NoError(t, holder.Lock(messages.LockTry))
	return m, holder, w.Mount().Client(2).MustOpen(sim.Files+"/f", os.O_RDWR)
}

func TestALockOutlastsEveryCrash(t *testing.T) {
	for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
		sim.Run(t, 1, func(w *sim.World) {
			m, holder, other := lockedElsewhere(t, w)
			m.Restart(messages.Locks, crash)
			require.ErrorIs(t, other.Lock(messages.LockTry), syscall.EAGAIN, crash)
			require.NoError(t, holder.Close())
			require.NoError(t, other.Lock(messages.LockWait), crash)
		})
	}
}

func TestAWaitHasNoDeadline(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		_, holder, other := lockedElsewhere(t, w)
		granted := make(chan error, 1)
		go func() { granted <- other.Lock(messages.LockWait) }()
		time.Sleep(10 * sim.Deadline)
		require.Empty(t, granted)
		require.NoError(t, errors.Join(holder.Close(), <-granted))
	})
}

func TestAHolderThatLostItsSessionCannotCommit(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m, holder, other := lockedElsewhere(t, w)
		require.NoError(t, holder.Write("late"))
		m.EndSession()
		require.NoError(t, errors.Join(other.Lock(messages.LockWait), other.Write("new"), other.Close()))
		require.Error(t, holder.Close())
		require.Equal(t, "new", m.Client(1).MustRead(sim.Files+"/f"))
	})
}

func TestAnOfflineMountGrantsNoLockUntilItHasCaughtUp(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		f := m.Client(1).MustOpen(sim.Files+"/f", os.O_RDWR|os.O_CREATE)
		require.NoError(t, errors.Join(f.Lock(messages.LockTry), f.Lock(messages.LockDrop))) // which leaves it a lease
		w.Store.SetDown(true)
		require.Error(t, m.Client(1).WriteFile(sim.Input+"/k", os.O_TRUNC, "x"))
		time.Sleep(time.Second / 10)
		require.True(t, m.Status().Connection.Disconnected)
		require.ErrorIs(t, f.Lock(messages.LockTry), syscall.ENOLCK)

		granted := make(chan error, 1)
		go func() { granted <- f.Lock(messages.LockWait) }()
		time.Sleep(time.Second)
		require.Empty(t, granted)
		w.Store.SetDown(false)
		require.NoError(t, <-granted)
		require.False(t, m.Status().Connection.Disconnected)
	})
}

func TestACommitInDoubtKeepsItsLockFromOtherMounts(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m, holder, other := lockedElsewhere(t, w)
		updated := make(chan error, 1)
		resume := w.Store.DelayCommit()
		require.NoError(t, holder.Write("old"))
		require.ErrorIs(t, holder.Close(), syscall.ETIMEDOUT)
		go func() { updated <- errors.Join(other.Lock(messages.LockWait), other.Write("new"), other.Close()) }()
		time.Sleep(2 * sim.Deadline)
		resume()
		require.NoError(t, <-updated)
		time.Sleep(2 * sim.Deadline)
		require.Equal(t, "new", m.Client(1).MustRead(sim.Files+"/f"))
	})
}
