package chunkcache_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

func open(t *testing.T, dir string) *chunkcache.Cache {
	c, err := chunkcache.Open(dir, chunkcache.MinBudget)
	require.NoError(t, err)
	require.NoError(t, c.Load())
	t.Cleanup(func() { require.NoError(t, c.Remove()) })
	return c
}

func content(seed, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return data
}

func TestAnyRangeReadsBackAfterARestart(t *testing.T) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 1))
	lengths := []int{1, 4095, 4096, 4097, 8192, 70_001, chunkcache.ChunkSize - 1, chunkcache.ChunkSize}
	before := open(t, dir)
	for i, length := range lengths {
		require.NoError(t, before.Put(t.Context(), chunkcache.Key{Index: uint32(i)}, content(i, length)))
	}
	after := open(t, dir)
	for i, length := range lengths {
		want := content(i, length)
		for range 30 {
			offset := random.IntN(length)
			got := make([]byte, 1+random.IntN(length-offset))
			require.NoError(t, after.Read(chunkcache.Key{Index: uint32(i)}, offset, got))
			require.Equal(t, want[offset:][:len(got)], got)
		}
	}
}

func TestTheChunkUsedLongestAgoMakesRoom(t *testing.T) {
	c := open(t, t.TempDir())
	for i := range uint32(6) {
		require.NoError(t, c.Put(t.Context(), chunkcache.Key{Index: i}, content(0, chunkcache.ChunkSize)))
		require.NoError(t, c.Read(chunkcache.Key{}, 0, make([]byte, 1)))
	}
	stats, groups := c.Stats()
	require.Equal(t, chunkcache.Stats{Bytes: 3 * (chunkcache.ChunkSize + 4096), Chunks: 3, Evicted: 3}, stats)
	require.Equal(t, map[uint64]int64{0: 3 * chunkcache.ChunkSize}, groups)
	require.ErrorIs(t, c.Read(chunkcache.Key{Index: 3}, 0, make([]byte, 1)), chunkcache.ErrMissing)
}

func TestAChunkUnderAnotherNameIsCorrupt(t *testing.T) {
	dir := t.TempDir()
	c := open(t, dir)
	for i := range 2 {
		require.NoError(t, c.Put(t.Context(), chunkcache.Key{File: uint32(i)}, content(i, 100)))
	}
	paths, err := filepath.Glob(dir + "/*")
	require.NoError(t, err)
	require.NoError(t, os.Rename(paths[1], paths[0]))
	require.ErrorIs(t, c.Read(chunkcache.Key{}, 0, make([]byte, 100)), chunkcache.ErrCorrupt)
	require.False(t, c.Has(chunkcache.Key{}))
	require.NoFileExists(t, paths[0])
}
