package snapshots

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
)

// newSource has the tags a/one and a/two in home, whose piece p had 1 and 2 at k, and other in a second space.
func newSource(t *testing.T) source {
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "fabric.db"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	var last []fabric.PieceID
	for i, at := range [][2]string{{"home", "a/one"}, {"home", "a/two"}, {"team", "other"}} {
		piece := fabric.NewPiece{ID: fabric.NewPieceID(), Name: "p", Input: fabric.NewObject(fabric.Member{Key: "k", Value: fabric.NewString(fmt.Sprint(i + 1))})}
		if i == 1 {
			_, err = store.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: at[0], Delete: last})
			require.NoError(t, err)
		}
		_, err = store.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: at[0], CreateSpace: true, Create: []fabric.NewPiece{piece}})
		require.NoError(t, err)
		_, err = store.CreateSnapshot(t.Context(), at[0], fabric.SnapshotOptions{Tag: at[1]})
		require.NoError(t, err)
		last = []fabric.PieceID{piece.ID}
	}
	return source{backend: store, cache: newCellCache()}
}

func (s source) walk(ctx context.Context, path string) (f file, err error) {
	f = s.Top("home")
	for name := range strings.SplitSeq(path, "/") {
		if f, err = s.Lookup(ctx, f, name); err != nil {
			return f, err
		}
	}
	_, err = s.Stat(ctx, f)
	return f, err
}

func TestARefLeadsToItsSnapshotInItsSpaceOnly(t *testing.T) {
	s := newSource(t)
	for ref, want := range map[string]string{"a/one": "1", "a/two": "2", "a/two~0": "2"} {
		f, err := s.walk(t.Context(), ref+"/pieces/p/input/k")
		require.NoError(t, err)
		text := make([]byte, 1)
		require.NoError(t, s.Read(t.Context(), f, text, 0))
		require.Equal(t, want, string(text))
	}
	for _, path := range []string{"other", "one", "a/three", "a/one~x", "a/one/pieces/q", "a/one/files/f", "a/one/.snapshots"} {
		_, err := s.walk(t.Context(), path)
		require.ErrorIs(t, err, fabric.ErrNotFound, path)
	}
}

func TestAListingGoesOnFromAnyEntry(t *testing.T) {
	s := newSource(t)
	for path, want := range map[string][]string{"a": {"one", "two"}, "a/one": {"entities", "files", "pieces", "space.json"}, "a/one/pieces/p/input": {"k"}} {
		dir, err := s.walk(t.Context(), path)
		require.NoError(t, err)
		var names []string
		for after, more := 0, true; more; {
			more = false
			require.NoError(t, s.List(t.Context(), dir, after, func(c vfs.Child) bool {
				names, after, more = append(names, c.Name), c.Position, true
				return false
			}))
		}
		require.ElementsMatch(t, want, names)
	}
}
