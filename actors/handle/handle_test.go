package handle_test

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestOnlyAPanicKeepsABufferAndItsLossIsReported(t *testing.T) {
	for crash, want := range map[sim.Crash]string{sim.Panic: "one two", sim.Hang: "old", sim.Kill: "old"} {
		sim.Run(t, 1, func(w *sim.World) {
			m := w.Mount()
			c := m.Client(1)
			c.MustWrite(sim.Input+"/k", "old")
			f := c.MustOpen(sim.Input+"/k", os.O_WRONLY|os.O_TRUNC)
			require.NoError(t, f.Write("one "))
			m.Restart(messages.Handles, crash)
			err := errors.Join(f.Write("two"), f.Close())
			require.Equal(t, crash != sim.Panic, errors.Is(err, syscall.EIO), "%s: %v", crash, err)
			require.Equal(t, want, c.MustRead(sim.Input+"/k"), crash)
		})
	}
}

func TestAReaderStaysOnItsRevision(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := w.Mount().Client(1)
		c.MustWrite(sim.Input+"/k", "aaaa")
		f := c.MustOpen(sim.Input+"/k", os.O_RDONLY)
		head, err := f.ReadAt(0, 2)
		require.NoError(t, err)
		w.Mount().Client(2).MustWrite(sim.Input+"/k", "bbbb")
		time.Sleep(time.Second)
		rest, err := f.ReadAt(2, 2)
		require.NoError(t, err)
		require.Equal(t, "aaaa", head+rest)
	})
}

func TestBuffersKeepToTheirBudget(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount(func(c *supervisor.Config) { c.Handle.BufferBudget = 1 << 10 })
		m.Client(1).MustWrite(sim.Input+"/k", "small")
		require.Error(t, m.Client(1).WriteFile(sim.Input+"/k", os.O_TRUNC, strings.Repeat("x", 2<<10)))
		require.Equal(t, "small", m.Client(1).MustRead(sim.Input+"/k"))
		require.Zero(t, m.Status().Memory.BufferBytes)
	})
}
