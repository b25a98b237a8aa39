package watchdog_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

const childVariable = "FABRICFS_TEST_WATCHDOG_CHILD"

// TestMain lets this program be a serving child that serves nothing.
func TestMain(m *testing.M) {
	if os.Getenv(childVariable) == "" {
		os.Exit(m.Run())
	}
	child, err := watchdog.Join()
	if err != nil || child.StandBy() != nil {
		os.Exit(1)
	}
	order := <-child.Serving(func() watchdog.Beat { return watchdog.Beat{Read: 7} })
	child.Done(order, fmt.Errorf("handed over: %t", child.HandedOver))
}

// link is a supervisor's end. It spells the lines out, since other versions depend on them.
type link struct {
	t       *testing.T
	control *os.File
	lines   *json.Decoder
	child   *exec.Cmd
}

type report struct {
	Verb, Error string
	Beat        struct{ Read int }
}

func spawn(t *testing.T, format int, beatEvery time.Duration) link {
	t.Helper()
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	require.NoError(t, err)
	require.NoError(t, unix.SetNonblock(ends[0], true))
	ours, theirs := os.NewFile(uintptr(ends[0]), "ours"), os.NewFile(uintptr(ends[1]), "theirs")
	defer theirs.Close()
	require.NoError(t, ours.SetDeadline(time.Now().Add(20*time.Second)))
	memory, err := ledger.NewFile()
	require.NoError(t, err)
	defer memory.Close()
	child := exec.CommandContext(t.Context(), os.Args[0])
	// The device is never read, so any file will do.
	child.Env, child.ExtraFiles = append(os.Environ(), childVariable+"=1"), []*os.File{memory, memory, theirs}
	require.NoError(t, child.Start())
	t.Cleanup(func() { _, _ = child.Wait(), ours.Close() })
	l := link{t, ours, json.NewDecoder(ours), child}
	l.send(fmt.Sprintf(`{"verb":"assign","assignment":{"ledgerFormat":%d,"beatEvery":%d}}`, format, beatEvery))
	return l
}

func (l link) send(line string) {
	_, err := fmt.Fprintln(l.control, line)
	require.NoError(l.t, err)
}

func (l link) expect(verb string) (r report) {
	require.NoError(l.t, l.lines.Decode(&r))
	require.Equal(l.t, verb, r.Verb, r.Error)
	return r
}

func serving(t *testing.T, beatEvery time.Duration) link {
	t.Helper()
	l := spawn(t, ledger.Format, beatEvery)
	l.expect("prepared")
	l.send(`{"verb":"serve","handedOver":true}`)
	l.expect("serving")
	return l
}

func TestAChildCarriesOutItsOrderAndSkipsOnesItDoesNotKnow(t *testing.T) {
	for order, answer := range map[string]string{"stop": "finished", "hand-over": "handed-over"} {
		l := serving(t, time.Hour)
		l.send(`{"verb":"of-a-later-version"}`)
		l.send(`{"verb":"` + order + `"}`)
		require.Equal(t, "handed over: true", l.expect(answer).Error)
	}
}

func TestAChildBeatsAndStopsWhenItsSupervisorIsGone(t *testing.T) {
	l := serving(t, time.Millisecond)
	for range 3 {
		require.Equal(t, 7, l.expect("beat").Beat.Read)
	}
	require.NoError(t, l.control.Close())
	require.NoError(t, l.child.Wait())
}

func TestAChildRefusesALedgerOfAnotherFormat(t *testing.T) {
	require.Contains(t, spawn(t, ledger.Format+1, time.Hour).expect("failed").Error, "mount it afresh")
}
