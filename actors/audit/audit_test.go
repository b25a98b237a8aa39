package audit_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func damaged(t *testing.T, w *sim.World) *sim.Mount {
	m := w.Mount()
	m.Client(1).MustWrite(sim.Input+"/k", "cached")
	time.Sleep(time.Second)
	w.Store.Damage(fabric.NewObject(fabric.Member{Key: "k", Value: fabric.NewString("stored")}))
	require.Equal(t, "cached", m.Client(1).MustRead(sim.Input+"/k"))
	return m
}

func TestAnAuditRepairsWhatTheFeedMissed(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := damaged(t, w)
		m.Restart(messages.Audit, sim.Hang) // so that the next is full
		time.Sleep(time.Hour + time.Minute)
		require.Equal(t, "stored", m.Client(1).MustRead(sim.Input+"/k"))
		require.EqualValues(t, 1, m.Status().Audit.Drift)
	})
}

func TestAScanReportsItsRepairs(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := damaged(t, w).Client(1)
		for _, repaired := range []int{1, 0} {
			text, err := c.Attribute(sim.Input, messages.ScanAttribute)
			require.NoError(t, err)
			var report messages.ScanReport
			require.NoError(t, json.Unmarshal([]byte(text), &report))
			require.Equal(t, repaired, report.Repaired)
			require.Equal(t, "stored", c.MustRead(sim.Input+"/k"))
		}
	})
}
