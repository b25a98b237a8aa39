package monitor_test

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/supervisor/monitor"
)

// join returns a runner, and the monitor's end of its link.
func join(t *testing.T, waitLimit time.Duration) (*monitor.Runner, *os.File) {
	t.Helper()
	var ends [2]int
	require.NoError(t, unix.Pipe2(ends[:], unix.O_CLOEXEC))
	link := os.NewFile(uintptr(ends[1]), "link")
	t.Cleanup(func() { _ = link.Close() })
	return monitor.Join(ends[0], waitLimit), link
}

func TestAWorkloadsStatusIsThatOfAShell(t *testing.T) {
	runner, _ := join(t, time.Hour)
	plain, script := filepath.Join(t.TempDir(), "plain"), filepath.Join(t.TempDir(), "script")
	require.NoError(t, os.WriteFile(plain, nil, 0o600))
	require.NoError(t, os.WriteFile(script, []byte("#!"+plain+".absent\n"), 0o700))
	for _, c := range []struct {
		line   []string
		status int
		err    string
	}{
		{[]string{"/bin/sh", "-c", "exit $CODE"}, 3, "<nil>"},
		{[]string{"/bin/sh", "-c", "kill -KILL $$"}, 137, "<nil>"},
		{[]string{plain + ".absent"}, 127, "command not found"},
		{[]string{script}, 127, "its interpreter is not found"},
		{[]string{plain}, 126, "cannot be run"},
	} {
		status, err := runner.Run(c.line, []string{"CODE=3"}, nil)
		require.Contains(t, fmt.Sprint(err), c.err)
		require.Equal(t, c.status, status, c.line)
	}
}

func TestAWorkloadEndsByAPassedSignalAStopOrTheMonitorsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(link *os.File, stop chan struct{})
		want syscall.Signal
	}{
		"signal": {func(link *os.File, _ chan struct{}) { _, _ = link.Write([]byte{0, byte(unix.SIGUSR1)}) }, unix.SIGUSR1},
		"stop":   {func(_ *os.File, stop chan struct{}) { close(stop) }, unix.SIGTERM},
		"death":  {func(link *os.File, _ chan struct{}) { _ = link.Close() }, unix.SIGTERM},
	} {
		runner, link := join(t, time.Hour)
		stop := make(chan struct{})
		c.end(link, stop)
		status, err := runner.Run([]string{"sleep", "20"}, nil, stop)
		require.NoError(t, err)
		require.Equal(t, 128+int(c.want), status, name)
		require.Equal(t, name == "death", runner.Orphaned(), name)
	}
}

func TestAMonitorThatStopsBeatingCountsAsGone(t *testing.T) {
	runner, _ := join(t, 30*time.Millisecond)
	require.Eventually(t, runner.Orphaned, 10*time.Second, time.Millisecond)
}
