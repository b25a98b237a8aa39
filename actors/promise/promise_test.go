package promise_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestWithoutProvidersTheTreeIsEmptyAndRefusesChanges(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		c := m.Client(1)
		before, err := c.Lookup(".promises")
		require.NoError(t, err)
		m.Restart(messages.Promises, sim.Kill)
		after, err := c.Lookup(".promises")
		require.NoError(t, err)
		require.Equal(t, before.Node, after.Node)

		names, err := c.ReadDir(".promises")
		require.NoError(t, err)
		require.Empty(t, names)
		for _, name := range []string{"promise-1", "promise-0", "promise-01", "other"} {
			_, err = c.Lookup(".promises/" + name)
			require.ErrorIs(t, err, syscall.ENOENT, name)
		}
		require.ErrorIs(t, c.WriteFile(".promises/new", os.O_TRUNC, "x"), messages.ErrPromised)
	})
}
