package sqlite

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

type fileStore struct {
	*Store
	t *testing.T
}

func newFileStore(t *testing.T) fileStore {
	s, err := Open(t.Context(), filepath.Join(t.TempDir(), "fabric.db"))
	require.NoError(t, err)
	s.db.collector.stop() // the tests make the rounds
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return fileStore{s, t}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func inRoot(name string) fabric.Link { return fabric.Link{Dir: fabric.RootIno, Name: name} }

func (s fileStore) do(op fabric.FileOp) fabric.Ino {
	changes, err := s.Commit(s.t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: op})
	require.NoError(s.t, err)
	return changes[0].Files.Inodes[0].Ino
}

func (s fileStore) writeAt(ino fabric.Ino, offset int64, data []byte) fabric.Ino {
	return s.do(fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Offset: offset, Data: data}}})
}

func (s fileStore) create(name string, data []byte) fabric.Ino {
	return s.writeAt(s.do(fabric.MakeFile{At: inRoot(name), Mode: syscall.S_IFREG}), 0, data)
}

func (s fileStore) readBack(ino fabric.Ino, size int) ([]byte, error) {
	data := make([]byte, size)
	return data, s.ViewFiles(s.t.Context(), fabric.HomeSpace, func(v fabric.FileView) error { return v.ReadAt(ino, data, 0) })
}

func (s fileStore) holds(ino fabric.Ino, want []byte) {
	data, err := s.readBack(ino, len(want))
	require.NoError(s.t, err)
	require.True(s.t, bytes.Equal(want, data))
}

func (s fileStore) number(query string) (n int64) {
	require.NoError(s.t, s.db.Read(s.t.Context(), func(c sqlstore.Conn) error {
		values, err := sqlstore.Column[int64](c, query)
		n = append(values, 0)[0]
		return err
	}))
	return n
}

// chunksLeft collects all that there is to collect after some time.
func (s fileStore) chunksLeft(after time.Duration) int64 {
	for pause := busyInterval; pause == busyInterval; {
		var err error
		pause, err = s.db.collect(s.t.Context(), time.Now().Add(after))
		require.NoError(s.t, err)
	}
	return s.number("SELECT count(*) FROM chunks")
}

func TestChunksAreSharedAndCollectedOnlyWhenNothingNamesThem(t *testing.T) {
	s, data := newFileStore(t), noise(1, 8*filetree.ChunkSize+100)
	a, b := s.create("a", data), s.create("b", data)
	require.EqualValues(t, 9, s.chunksLeft(0), "a copy takes none")
	s.writeAt(b, 3*filetree.ChunkSize+5, []byte("edit"))
	require.EqualValues(t, 10, s.chunksLeft(0), "a small edit takes one")

	require.NoError(t, s.CreateLayer(t.Context(), "l", ""))
	view, _, err := s.OpenLayer(t.Context(), "l")
	require.NoError(t, err)
	layered, _ := view.(*sqlstore.Store)
	layer := fileStore{&Store{statements: layered}, t}
	layer.writeAt(a, 0, data[:1])
	s.do(fabric.RemoveFile{At: inRoot("a")})
	s.do(fabric.RemoveFile{At: inRoot("b"), Open: true})
	s.chunksLeft(0)
	s.holds(a, data)
	require.EqualValues(t, 10, s.chunksLeft(2*fabric.FileGrace), "b is open, and the layer has a")
	_, err = s.readBack(a, 1)
	require.ErrorIs(t, err, fabric.ErrStale)
	require.EqualValues(t, 9, s.chunksLeft(2*fabric.FileLease))
	layer.holds(a, data)

	require.NoError(t, view.Close())
	require.NoError(t, s.DiscardLayer(t.Context(), "l", true))
	require.Zero(t, s.chunksLeft(0))
	require.EqualValues(t, 1, s.number("SELECT (SELECT count(*) FROM records) + (SELECT count(*) FROM small_chunks) + (SELECT count(*) FROM orphans)"), "the root")
	var stat syscall.Stat_t
	require.NoError(t, syscall.Stat(s.db.chunks.path, &stat))
	require.Less(t, stat.Blocks*512, int64(filetree.ChunkSize), "the space is given back")

	fresh := noise(2, 9*filetree.ChunkSize)
	s.holds(s.create("c", fresh), fresh)
	require.EqualValues(t, 9, s.number("SELECT slots FROM chunk_file"), "slots are used again")
}

func TestALargeOrphanIsCollectedInSeveralRounds(t *testing.T) {
	s := newFileStore(t)
	edits := make([]fabric.FileEdit, 2*collectBudget+1)
	for i := range edits {
		edits[i] = fabric.FileEdit{Offset: int64(i) * filetree.ChunkSize, Data: []byte{byte(i), byte(i >> 8), 1}}
	}
	s.do(fabric.EditFile{Ino: s.create("a", nil), Edits: edits})
	s.do(fabric.RemoveFile{At: inRoot("a")})
	require.Zero(t, s.chunksLeft(2*fabric.FileGrace))
}

func TestADamagedOrMissingChunkFileIsAnErrorNotWrongBytes(t *testing.T) {
	s := newFileStore(t)
	ino := s.create("a", noise(1, filetree.ChunkSize))
	require.NoError(t, os.WriteFile(s.db.chunks.path, noise(2, filetree.ChunkSize), 0))
	_, err := s.readBack(ino, 10)
	require.ErrorContains(t, err, "damaged")

	require.NoError(t, os.Remove(s.db.chunks.path))
	_, err = s.Commit(t.Context(), fabric.Commit{
		ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Data: noise(3, filetree.ChunkSize)}}},
	})
	require.ErrorIs(t, err, fabric.ErrRejected)
	moved, err := Open(t.Context(), s.db.path)
	require.NoError(t, err)
	defer moved.Close()
	_, err = fileStore{moved, t}.readBack(ino, 10)
	require.ErrorContains(t, err, "copied with the store")
}
