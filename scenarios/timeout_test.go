package scenarios_test

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// needRequestTimeouts skips even in a strict run, since no installation can add those.
func needRequestTimeouts(t *testing.T) {
	testenv.NeedFUSE(t)
	if session, _ := fusemount.Trial(); !session.CanTimeOut {
		t.Skip("the kernel has no request timeouts")
	}
}

func TestAMountHasARequestTimeoutWhereNoCallWaitsForALock(t *testing.T) {
	needRequestTimeouts(t)
	s := newSite(t, `{}`)
	require.Zero(t, s.embed(noOptions).status().RequestTimeoutMs)
	require.Equal(t, fusegw.DefaultRequestTimeout.Milliseconds(), s.embed(fusegw.Options{LocalLocks: true}).status().RequestTimeoutMs)
	require.Equal(t, 2*time.Hour.Milliseconds(), s.embed(fusegw.Options{LocalLocks: true, Deadlines: fusegw.Deadlines{Fsync: time.Hour}}).status().RequestTimeoutMs)
	require.Zero(t, s.serve("--local-locks", "--request-timeout=0").status().RequestTimeoutMs)
	require.Equal(t, 2, s.cli("mount", "--request-timeout=5s", "m").code)
}

func TestARequestTimeoutEndsAWaitForALockAndAFrozenMount(t *testing.T) {
	if needRequestTimeouts(t); ranInParallel(t) {
		return
	}
	m := newSite(t, `{}`).serve("--request-timeout=15s")
	m.sh(`touch $F/lock`)
	holder, waiter := m.open(m.inFiles("lock"), os.O_RDONLY), m.open(m.inFiles("lock"), os.O_RDONLY)
	require.NoError(t, syscall.Flock(int(holder.Fd()), syscall.LOCK_EX))
	require.ErrorIs(t, syscall.Flock(int(waiter.Fd()), syscall.LOCK_EX), syscall.ETIMEDOUT, "or the kernel would end the mount")
	require.NoError(t, errors.Join(holder.Close(), waiter.Close()))
	m.sh(`flock -n $F/lock true`)
	if !testenv.Long() { // the kernel takes up to 30 seconds
		return
	}

	process := m.status().Process
	for _, pid := range []int{process.SupervisorPID, process.ChildPID} {
		freeze(t, pid)
		defer func() { require.NoError(t, syscall.Kill(pid, syscall.SIGCONT)) }()
	}
	require.Contains(t, m.shell(`cat $M/.status`).stderr, "connection abort")
}
