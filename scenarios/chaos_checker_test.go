package scenarios_test

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios"
)

type commitFunc func(context.Context, *sqlite.Store, fabric.Commit) ([]fabric.Change, error)

// brokenStore mishandles every other commit of those that it matches.
type brokenStore struct {
	*sqlite.Store
	matches   func(fabric.Commit) bool
	mishandle commitFunc
	seen      *atomic.Int64
}

func (b brokenStore) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	if b.matches(c) && b.seen.Add(1)%2 == 1 {
		return b.mishandle(ctx, b.Store, c)
	}
	return b.Store.Commit(ctx, c)
}

func runOn(t *testing.T, scenario string, faults int, wrap func(*sqlite.Store) fabric.Backend) string {
	t.Helper()
	testenv.NeedFUSE(t)
	report, err := scenarios.Run(t.Context(), scenario, scenarios.Config{Faults: faults, Connect: func(ctx context.Context, work string) (fabric.Backend, error) {
		store, err := sqlite.Open(ctx, filepath.Join(work, "own.db"))
		return wrap(store), err
	}})
	require.NoError(t, err)
	require.Equal(t, len(report.Violations) == 0, report.Passed)
	return strings.Join(report.Violations, "\n")
}

// patches matches a patch to a key that has the text in its name.
func patches(op fabric.PatchOp, key string) func(fabric.Commit) bool {
	return func(c fabric.Commit) bool {
		if len(c.Edits) == 0 || len(c.Edits[0].Patches) != 1 {
			return false
		}
		patch := c.Edits[0].Patches[0]
		return patch.Op == op && len(patch.Path) == 1 && strings.Contains(patch.Path[0], key)
	}
}

// editsFile matches an edit of a file whose bytes have the text in them.
func editsFile(text string) func(fabric.Commit) bool {
	return func(c fabric.Commit) bool {
		op, _ := c.File.(fabric.EditFile)
		return len(op.Edits) > 0 && strings.Contains(string(op.Edits[len(op.Edits)-1].Data), text)
	}
}

func movesFile(to string) func(fabric.Commit) bool {
	return func(c fabric.Commit) bool { op, _ := c.File.(fabric.MoveFile); return op.To.Name == to }
}

func dropCommit(context.Context, *sqlite.Store, fabric.Commit) ([]fabric.Change, error) {
	return nil, nil
}

// altered commits something else in the commit's place.
func altered(alter func(*fabric.Commit)) commitFunc {
	return func(ctx context.Context, s *sqlite.Store, c fabric.Commit) ([]fabric.Change, error) {
		alter(&c)
		return s.Commit(ctx, c)
	}
}

// dropBytes keeps the commit, so that the gateway gets a valid answer.
func dropBytes(c *fabric.Commit) {
	op, _ := c.File.(fabric.EditFile)
	c.File = fabric.EditFile{Ino: op.Ino, Edits: []fabric.FileEdit{{Kind: fabric.Extend, Time: op.Edits[0].Time}}}
}

func TestTheCheckerCatchesABrokenStore(t *testing.T) {
	t.Parallel()
	const lockedValue = "first  "
	for name, c := range map[string]struct {
		matches   func(fabric.Commit) bool
		mishandle commitFunc
		violation string
	}{
		"lost write":  {patches(fabric.Set, "register"), dropCommit, `register\d: .* not found linearizable \(Illegal\)`},
		"lost append": {patches(fabric.Append, "log"), dropCommit, "input/log: .* acknowledged and is lost"},
		"double append": {patches(fabric.Append, "log"), altered(func(c *fabric.Commit) {
			c.Edits[0].Patches = append(c.Edits[0].Patches, c.Edits[0].Patches...)
		}), "is there twice"},
		"refused append": {patches(fabric.Append, "log"), func(ctx context.Context, s *sqlite.Store, c fabric.Commit) ([]fabric.Change, error) {
			_, _ = s.Commit(ctx, c)
			return nil, fabric.ErrFull
		}, "though it was refused"},
		"lost update in a cell": {patches(fabric.Set, "flock"), dropCommit, "input/flock: an update under its lock is lost"},
		"lost update in a file": {editsFile(lockedValue), altered(dropBytes), `files/f\w+: an update under its lock is lost`},
		"lost append in a file": {editsFile("\n"), altered(dropBytes), "files/log: .* acknowledged and is lost"},
		"undone write in a cell": {patches(fabric.Set, "private"), altered(func(c *fabric.Commit) {
			c.Edits[0].Patches[0].Value = fabric.NewString("")
		}), `input/client\d.private: .* is undone`},
		"undone write in a file": {editsFile("x"), altered(dropBytes), `files/client\d.private: .* is undone`},
		"lost rename": {movesFile("replaced"), altered(func(c *fabric.Commit) {
			op, _ := c.File.(fabric.MoveFile)
			c.File = fabric.RemoveFile{At: op.From}
		}), "files/replaced: .* not found linearizable"},
	} {
		t.Run(name, func(t *testing.T) {
			if ranInParallel(t) {
				return
			}
			seen := new(atomic.Int64)
			require.Regexp(t, c.violation, runOn(t, "store-reject", 25, func(s *sqlite.Store) fabric.Backend {
				return brokenStore{s, c.matches, c.mishandle, seen}
			}))
		})
	}
}

// forgetfulStore has lost a key and a file by the time that the checker reads them.
type forgetfulStore struct{ *sqlite.Store }

func (f forgetfulStore) Cell(ctx context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	cell, err := f.Store.Cell(ctx, ref)
	var kept []fabric.Member
	for key, value := range cell.Value.All() {
		if key != "register0" {
			kept = append(kept, fabric.Member{Key: key, Value: value})
		}
	}
	cell.Value = fabric.NewObject(kept...)
	return cell, err
}

func (f forgetfulStore) ViewFiles(ctx context.Context, space string, read func(fabric.FileView) error) error {
	return f.Store.ViewFiles(ctx, space, func(v fabric.FileView) error { return read(forgetfulView{v}) })
}

type forgetfulView struct{ fabric.FileView }

func (f forgetfulView) List(dir fabric.Ino, after uint64, limit int) ([]fabric.FileEntry, error) {
	entries, err := f.FileView.List(dir, after, limit)
	return slices.DeleteFunc(entries, func(e fabric.FileEntry) bool { return e.Name == "log" }), err
}

func TestTheCheckerCatchesWhatIsLostWhole(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	connections := 0
	violations := runOn(t, "store-reject", 1, func(s *sqlite.Store) fabric.Backend {
		connections++
		if connections == 1 { // the checker's
			return forgetfulStore{s}
		}
		return s
	})
	require.Contains(t, violations, "files/log: it is missing")
	require.Contains(t, violations, "piece0/input/register0: it is missing")
}

func TestTheTrafficAdaptsToAStoreWithoutFilesOrLocks(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	require.Empty(t, runOn(t, "store-reject", 5, func(s *sqlite.Store) fabric.Backend { return struct{ fabric.Backend }{s} }))
}
