package scenarios_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
	"github.com/fabricfs/fabricfs/scenarios/internal/reaper"
)

// hangVariable is set in the run that is to be ended.
const hangVariable = "SCENARIOS_HANG"

// hangWithMounts starts a frozen supervised mount and a process in another
// session, and leaves a call waiting on a mount in this process.
func hangWithMounts(t *testing.T) {
	s := newSite(t, `{"a":"1"}`)
	served, own := s.serve(), s.embed(noOptions)
	detached := exec.CommandContext(t.Context(), "sleep", "600")
	detached.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	require.NoError(t, detached.Start())
	child := served.status().Process.ChildPID
	require.NoError(t, served.process.Process.Signal(syscall.SIGSTOP))
	own.backend.Set(faults.Hang)
	go func() { _ = put(own.in("a"), "2") }()
	eventually(t, "the call waits", func() bool { return own.gateway.Status().Requests.InFlight > 0 })
	fmt.Println(os.Getpid(), os.Getppid(), served.process.Process.Pid, child, detached.Process.Pid)
	<-t.Context().Done() // never
}

func TestATestRunLeavesNothingHoweverItEnds(t *testing.T) {
	if os.Getenv(hangVariable) != "" {
		hangWithMounts(t)
	}
	t.Parallel()
	testenv.NeedFUSE(t)
	for name, c := range map[string]struct {
		timeout string
		end     func(first, tests int) error
		code    int
	}{
		"timeout":      {"6s", func(int, int) error { return nil }, 2},
		"interrupt":    {"1m", func(first, _ int) error { return syscall.Kill(first, syscall.SIGTERM) }, 128 + int(syscall.SIGTERM)},
		"tests-killed": {"1m", func(_, tests int) error { return syscall.Kill(tests, syscall.SIGKILL) }, 128 + int(syscall.SIGKILL)},
		"group-killed": {"1m", func(first, _ int) error { return syscall.Kill(-first, syscall.SIGKILL) }, -1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, err := os.MkdirTemp("", "") // t.TempDir is too long for a socket
			require.NoError(t, err)
			run := selfRunning(t, "-test.timeout="+c.timeout)
			run.Env = append(run.Env, reaper.RoleVariable+"=", "TMPDIR="+dir, hangVariable+"=1")
			run.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			output, err := run.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, run.Start())
			var pids [5]int
			line, _ := bufio.NewReader(output).ReadString('\n')
			_, err = fmt.Sscan(line, &pids[0], &pids[1], &pids[2], &pids[3], &pids[4])
			require.NoError(t, err, line)
			mounts := func() int {
				table, err := os.ReadFile("/proc/self/mountinfo")
				require.NoError(t, err)
				return len(regexp.MustCompile(`(?m)^(\S+ ){4}`+regexp.QuoteMeta(dir+"/")).FindAll(table, -1))
			}
			require.Equal(t, 2, mounts())

			require.NoError(t, c.end(run.Process.Pid, pids[0]))
			_ = run.Wait() // the code says how it ended
			require.Equal(t, c.code, run.ProcessState.ExitCode())
			for _, pid := range pids {
				eventually(t, "the run's processes have ended", func() bool { return syscall.Kill(pid, 0) != nil })
			}
			require.Zero(t, mounts())
			left, err := filepath.Glob(filepath.Join(dir, "*"))
			require.NoError(t, err)
			require.Empty(t, left)
		})
	}
}
