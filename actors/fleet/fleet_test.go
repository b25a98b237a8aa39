package fleet_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestTheLeaseOutlastsARestartAndPassesOnWithItsSession(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		first, second := w.Mount(), w.Mount()
		first.Restart(messages.Fleet, sim.Kill)
		time.Sleep(time.Minute)
		require.Equal(t, observability.Leader, first.Status().Fleet.Role)
		require.EqualValues(t, 1, first.Status().Fleet.Term)
		require.Equal(t, observability.Follower, second.Status().Fleet.Role)
		require.Len(t, second.Status().Fleet.Gateways, 2)

		first.EndSession()
		time.Sleep(time.Minute)
		require.ElementsMatch(t, []uint64{0, 2}, []uint64{first.Status().Fleet.Term, second.Status().Fleet.Term})
	})
}

func TestALeaderThatIsCutOffStepsDownBeforeItsLeaseEnds(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		require.Equal(t, observability.Leader, m.Status().Fleet.Role)
		w.Store.SetDown(true)
		time.Sleep(time.Duration(m.Status().Fleet.TimeoutMs) * time.Millisecond)
		require.Equal(t, observability.Follower, m.Status().Fleet.Role)
	})
}
