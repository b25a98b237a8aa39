package adapter_test

import (
	"context"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestStatfsShowsTheLastMeasurementThatWorked(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		var measurements atomic.Int32
		c := w.Mount(func(c *supervisor.Config) {
			c.Adapter.Measure = func(context.Context) (messages.Room, error) {
				if measurements.Add(1) > 1 {
					return messages.Room{}, os.ErrClosed
				}
				return messages.Room{Disk: messages.Capacity{Total: 9, Free: 4}}, nil
			}
		}).Client(1)
		for range 3 {
			got, err := sim.Ask[messages.Capacity](c, messages.OpStatfs, func(s *messages.Slot) messages.Request { return &messages.Statfs{Slot: s} })
			require.NoError(t, err)
			require.Equal(t, messages.Capacity{Total: 9, Free: 4}, got)
			time.Sleep(time.Minute)
		}
		require.Greater(t, measurements.Load(), int32(3))
	})
}

func TestACloseDropsItsLockAfterARestart(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		holder, waiter := m.Client(1).MustOpen(sim.Files+"/f", os.O_RDWR|os.O_CREATE), m.Client(2).MustOpen(sim.Files+"/f", os.O_RDWR)
		require.NoError(t, holder.Lock(messages.LockTry))
		m.Restart(messages.Adapter, sim.Hang)
		require.NoError(t, holder.Close())
		require.NoError(t, waiter.Lock(messages.LockTry))
	})
}
