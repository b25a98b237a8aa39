package connstate_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/connstate"
	"github.com/fabricfs/fabricfs/messages"
)

var errDown = errors.New("down")

func fire(m *connstate.Machine, timer machine.Timer) []machine.Effect {
	timeout, _ := timer.Message.(*connstate.Timeout)
	m.TimedOut(timeout)
	return m.Take()
}

// catchingUp takes a machine from trouble to its last phase, and returns that phase's timer.
func catchingUp(t *testing.T) (*connstate.Machine, machine.Timer) {
	t.Helper()
	m := connstate.New(time.Second)
	m.Trouble(errDown, false)
	require.Equal(t, messages.Suspect, m.State)
	require.True(t, m.Answered(only[connstate.Probe](t, m.Take()).Ticket, nil))
	require.IsType(t, &messages.Reconcile{}, only[machine.Send](t, m.Take()).Message)
	m.FeedsMoved(true)
	require.Equal(t, messages.Reconciling, m.State, "unknown outcomes come first")
	m.Settled()
	require.True(t, m.Answered(only[connstate.ReadHeads](t, m.Take()).Ticket, nil))
	return m, only[machine.Timer](t, m.Take())
}

func TestTheMountIsOnlineOnlyOnceSettledAndCaughtUp(t *testing.T) {
	m, timer := catchingUp(t)
	m.FeedsMoved(false)
	require.Empty(t, all[connstate.Entered](fire(m, timer)), "progress earns more time")
	m.FeedsMoved(true)
	require.Equal(t, []machine.Effect{connstate.Entered{From: messages.Reconciling, To: messages.Online}}, m.Take())
}

func TestFeedsThatDoNotCatchUpAreReportedAndTheMountReconnects(t *testing.T) {
	m, timer := catchingUp(t)
	require.Error(t, only[connstate.FeedsStalled](t, fire(m, timer)).Cause)
	require.Equal(t, messages.Reconnecting, m.State)
}

func TestADoubtKeepsTheMountOnlineForAGracePeriod(t *testing.T) {
	for answered, want := range map[bool]messages.ConnectionState{true: messages.Online, false: messages.Suspect} {
		m := connstate.New(time.Second)
		m.Trouble(errDown, true)
		m.Trouble(errDown, true)
		effects := m.Take()
		require.Equal(t, messages.Online, m.State)
		if probe := only[connstate.Probe](t, effects); answered {
			m.Answered(probe.Ticket, nil)
		}
		fire(m, all[machine.Timer](effects)[1])
		require.Equal(t, want, m.State)
	}
}

func TestProbesBackOffAndEveryFourthFailureResetsTheBackend(t *testing.T) {
	m := connstate.New(time.Second)
	m.Reconnect()
	effects := m.Take()
	for failures := range 10 {
		probe := only[connstate.Probe](t, effects)
		require.Equal(t, failures == 4 || failures == 8, probe.Reset)
		pause := only[machine.Timer](t, fire(m, only[machine.Timer](t, effects)))
		require.InEpsilon(t, min(50*time.Millisecond<<failures, 2*time.Second), pause.Delay, 0.31)
		require.False(t, m.Answered(probe.Ticket, nil), "the answer is late")
		require.Equal(t, messages.Reconnecting, m.State)
		effects = fire(m, pause)
	}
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
