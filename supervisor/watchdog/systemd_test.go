package watchdog

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestPingsFollowSystemdsVariables(t *testing.T) {
	own := strconv.Itoa(os.Getpid())
	for variables, want := range map[[2]string]time.Duration{
		{"", ""}: 0, {"400000", ""}: 200 * time.Millisecond, {"90000000", own}: 45 * time.Second, {"400000", own + "0"}: 0,
	} {
		t.Setenv("WATCHDOG_USEC", variables[0])
		t.Setenv("WATCHDOG_PID", variables[1])
		got, err := pingInterval()
		require.NoError(t, err)
		require.Equal(t, want, got, variables)
	}
	t.Setenv("WATCHDOG_USEC", "soon")
	_, err := pingInterval()
	require.ErrorContains(t, err, "WATCHDOG_USEC")
}

func TestPingsGoOnWhileAChildIsAwaited(t *testing.T) {
	address := filepath.Join(t.TempDir(), "s")
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: address, Net: "unixgram"})
	require.NoError(t, err)
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", address)
	due := make(chan time.Time)
	p := &process{inbox: make(chan controlMessage), pings: due}
	go func() {
		due <- time.Time{}
		p.inbox <- controlMessage{Verb: verbHandedOver}
	}()
	require.NoError(t, p.await(verbHandedOver, time.Minute, nil))
	message := make([]byte, 64)
	n, err := systemd.Read(message)
	require.NoError(t, err)
	require.Equal(t, "WATCHDOG=1", string(message[:n]))
}
