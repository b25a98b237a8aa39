package writeback_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors/writeback"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

const file = sim.Input + "/k"

// enforcing returns a mount on which the file holds "old", and needs a prepare.
func enforcing(t *testing.T, w *sim.World, state string) *sim.Mount {
	w.Mount().Client(1).MustWrite(file, "old")
	opened, err := writeback.OpenFile(state)
	require.NoError(t, err)
	return w.Mount(func(c *supervisor.Config) {
		c.Projection.CFC = cfc.Policy{Mode: cfc.EnforceStrict, Annotations: true, WritebackXattrs: true}
		c.Writeback.Mode, c.Writeback.File, c.Mutation.ChecksLabels = cfc.EnforceStrict, opened, true
	})
}

func prepare(t *testing.T, c sim.Client) {
	ref, err := c.Attribute(file, "trusted.cfc.ref")
	require.NoError(t, err)
	var target struct{ Generation string }
	require.NoError(t, json.Unmarshal([]byte(ref), &target))
	require.NoError(t, c.SetAttribute(file, "trusted.cfc.writeback.prepare", fmt.Sprintf(
		`{"version": 1, "operation": "write", "expectedGeneration": %q, "target": {"ref": %s}, "labels": {"contentLabel": {"confidentiality": ["edited"]}}}`,
		target.Generation, ref)))
}

func TestAPrepareOutlastsEveryCrashAndAllowsOneWrite(t *testing.T) {
	for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
		sim.Run(t, 1, func(w *sim.World) {
			m := enforcing(t, w, filepath.Join(t.TempDir(), "state"))
			c := m.Client(1)
			require.ErrorIs(t, c.WriteFile(file, os.O_APPEND, "!"), syscall.EACCES)
			prepare(t, c)
			m.Restart(messages.Writeback, crash)
			require.NoError(t, c.WriteFile(file, os.O_APPEND, "er"), crash)
			require.ErrorIs(t, c.WriteFile(file, os.O_APPEND, "!"), syscall.EACCES)
			require.Equal(t, "older", c.MustRead(file))
		})
	}
}

func TestADamagedStateFileAllowsNothingAndIsKept(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		state := filepath.Join(t.TempDir(), "state")
		m := enforcing(t, w, state)
		prepare(t, m.Client(1))
		require.NoError(t, os.WriteFile(state, []byte("{cut"), 0o600))
		m.Restart(messages.Writeback, sim.Kill)
		require.ErrorIs(t, m.Client(1).WriteFile(file, os.O_APPEND, "!"), syscall.EACCES)
		kept, err := os.ReadFile(state + ".damaged")
		require.NoError(t, err)
		require.Equal(t, "{cut", string(kept))
	})
}
