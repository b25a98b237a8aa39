package connection_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestAnOpenSeesAnotherMountsLastWrite(t *testing.T) {
	for _, dir := range []string{sim.Input, sim.Files} {
		sim.Run(t, 1, func(w *sim.World) {
			writer, reader := w.Mount().Client(1), w.Mount().Client(2)
			for i := range 50 {
				writer.MustWrite(dir+"/k", fmt.Sprint("v", i))
				require.Equal(t, fmt.Sprint("v", i), reader.MustRead(dir+"/k"))
			}
		})
	}
}

func TestAnOutageLeavesReadsAndOutlastsARestart(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		c := m.Client(1)
		c.MustWrite(sim.Input+"/k", "before")
		w.Store.SetDown(true)
		require.Error(t, c.WriteFile(sim.Input+"/k", os.O_TRUNC, "during"))
		time.Sleep(time.Minute)
		m.Restart(messages.Connection, sim.Hang)
		require.True(t, m.Status().Connection.Disconnected)
		require.Equal(t, "before", c.MustRead(sim.Input+"/k"))
		require.ErrorIs(t, c.WriteFile(sim.Input+"/k", os.O_TRUNC, "during"), messages.ErrDisconnected)

		w.Store.SetDown(false)
		time.Sleep(time.Minute)
		require.False(t, m.Status().Connection.Disconnected)
		require.Equal(t, "before", c.MustRead(sim.Input+"/k"))
		c.MustWrite(sim.Input+"/k", "after")
	})
}
