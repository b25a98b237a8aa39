package scenarios_test

import (
	"context"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios"
)

func TestChaos(t *testing.T) {
	testenv.NeedFUSE(t)
	t.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	for _, scenario := range scenarios.All() {
		t.Run(scenario.Name, func(t *testing.T) {
			if scenario.Fleet {
				testenv.NeedPostgres(t)
			}
			report, err := scenarios.Run(t.Context(), scenario.Name, scenarios.Config{Seed: 1, Command: scenarios.Program(command(t))})
			require.NoError(t, err)
			require.Empty(t, report.Violations)
			require.Positive(t, report.Faults)
			require.Greater(t, report.Succeeded, 10*report.Faults)
		})
	}
}

// liar is a store of the embedder's own, which mishandles some patches.
type liar struct {
	fabric.Backend
	op        fabric.PatchOp
	seen      *atomic.Int64
	mishandle func(context.Context, fabric.Backend, fabric.Commit) ([]fabric.Change, error)
}

func (l liar) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	if len(c.Edits) > 0 && len(c.Edits[0].Patches) == 1 {
		if patch := c.Edits[0].Patches[0]; patch.Op == l.op && len(patch.Path) == 1 && l.seen.Add(1)%3 == 0 {
			return l.mishandle(ctx, l.Backend, c)
		}
	}
	return l.Backend.Commit(ctx, c)
}

func TestTheCheckerCatchesALyingBackend(t *testing.T) {
	testenv.NeedFUSE(t)
	drop := func(context.Context, fabric.Backend, fabric.Commit) ([]fabric.Change, error) { return nil, nil }
	for violation, l := range map[string]liar{
		"not found linearizable (Illegal)": {op: fabric.Set, mishandle: drop},
		"acknowledged and is lost":         {op: fabric.Append, mishandle: drop},
		"is there twice": {op: fabric.Append, mishandle: func(ctx context.Context, b fabric.Backend, c fabric.Commit) ([]fabric.Change, error) {
			c.Edits[0].Patches = append(c.Edits[0].Patches, c.Edits[0].Patches...)
			return b.Commit(ctx, c)
		}},
		"though it was refused": {op: fabric.Append, mishandle: func(ctx context.Context, b fabric.Backend, c fabric.Commit) ([]fabric.Change, error) {
			_, _ = b.Commit(ctx, c)
			return nil, fabric.ErrFull
		}},
	} {
		l.seen = new(atomic.Int64)
		report, err := scenarios.Run(t.Context(), "store-reject", scenarios.Config{Faults: 15, Connect: func(ctx context.Context, work string) (fabric.Backend, error) {
			store, err := sqlite.Open(ctx, filepath.Join(work, "own.db"))
			connection := l
			connection.Backend = store
			return connection, err
		}})
		require.NoError(t, err)
		require.False(t, report.Passed)
		require.Contains(t, strings.Join(report.Violations, "\n"), violation)
	}
}
