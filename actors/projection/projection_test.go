package projection_test

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestANodeKeepsItsIDAndAnOpenFileItsPlace(t *testing.T) {
	for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
		sim.Run(t, 1, func(w *sim.World) {
			m := w.Mount()
			c := m.Client(1)
			c.MustWrite(sim.Input+"/k", "old")
			before, err := c.Lookup(sim.Input)
			require.NoError(t, err)
			f := c.MustOpen(sim.Input+"/k", os.O_WRONLY|os.O_APPEND)
			require.NoError(t, c.Rename(sim.Input+"/k", "moved"))
			m.Restart(messages.Projection, crash)

			after, err := c.Lookup(sim.Input)
			require.NoError(t, errors.Join(err, f.Write("er"), f.Close()), crash)
			require.Equal(t, before.Node, after.Node)
			require.JSONEq(t, `{"moved": "older"}`, w.Store.Value(fabric.Input).String(), crash)
		})
	}
}

func TestOnlyWhatChangedIsInvalidated(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m, nodes := w.Mount(), map[string]messages.NodeID{}
		for _, name := range []string{"changed", "same"} {
			m.Client(1).MustWrite(sim.Input+"/"+name, "old")
			entry, err := m.Client(1).Lookup(sim.Input + "/" + name)
			require.NoError(t, err)
			nodes[name] = entry.Node
		}
		m.TakeInvalidated()
		w.Mount().Client(2).MustWrite(sim.Input+"/changed", "newer")
		time.Sleep(time.Second)
		var stale []messages.NodeID
		for _, n := range m.TakeInvalidated().Attrs {
			stale = append(stale, n.Node)
		}
		require.Contains(t, stale, nodes["changed"])
		require.NotContains(t, stale, nodes["same"])
	})
}

func TestAListingInPagesHasEachNameOnce(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := w.Mount().Client(1)
		var want []string
		for i := range 30 {
			want = append(want, fmt.Sprint("key", i))
			c.MustWrite(sim.Input+"/"+want[i], "x")
		}
		names, err := c.ReadDir(sim.Input)
		require.NoError(t, err)
		require.ElementsMatch(t, want, names)
	})
}
