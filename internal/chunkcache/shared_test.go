package chunkcache_test

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

func openShared(t *testing.T, dir string, budget int64) *chunkcache.Shared {
	s, err := chunkcache.OpenShared(dir, budget)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func numbered(i int) (chunkcache.Key, []byte) {
	return chunkcache.Key{Index: uint32(i)}, bytes.Repeat([]byte{byte(i)}, chunkcache.ChunkSize-i%2*1000)
}

func holds(s *chunkcache.Shared, i int) bool {
	key, want := numbered(i)
	got := make([]byte, len(want))
	return s.Read(key, len(want), 0, got) == nil && bytes.Equal(got, want)
}

func fill(t *testing.T, s *chunkcache.Shared, first, end int) {
	for i := first; i < end; i++ {
		key, data := numbered(i)
		assert.NoError(t, s.Put(t.Context(), key, data))
	}
}

func chunkFiles(t *testing.T, dir string) (paths []string, size int64) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.chunk"))
	require.NoError(t, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			size += info.Size()
		}
	}
	return paths, size
}

func TestUsersOfASharedCacheKeepToOneBudget(t *testing.T) {
	const budget = 10 << 20
	dir := t.TempDir()
	openShared(t, dir, budget)
	var users sync.WaitGroup
	for i := range 3 {
		s := openShared(t, dir, 0)
		users.Go(func() { fill(t, s, 20*i, 20*i+20) })
	}
	users.Wait()
	_, size := chunkFiles(t, dir)
	require.LessOrEqual(t, size, int64(budget))
	require.Greater(t, size, int64(budget/2))
	require.EqualValues(t, budget, openShared(t, dir, 0).Usage().Budget)

	openShared(t, dir, chunkcache.MinBudget)
	_, size = chunkFiles(t, dir)
	require.LessOrEqual(t, size, int64(chunkcache.MinBudget))
}

func TestASharedCacheEvictsWhatNobodyHasReadLately(t *testing.T) {
	dir := t.TempDir()
	writer, reader := openShared(t, dir, 6<<20), openShared(t, dir, 0)
	fill(t, writer, 0, 5)
	paths, _ := chunkFiles(t, dir)
	for i, path := range paths {
		require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Duration(i-60)*time.Minute)))
	}
	require.True(t, holds(reader, 0))
	fill(t, writer, 5, 7)
	require.Equal(t, []bool{true, false, true}, []bool{holds(reader, 0), holds(reader, 1), holds(reader, 6)})
}

func TestASharedCacheSurvivesDamage(t *testing.T) {
	dir := t.TempDir()
	s := openShared(t, dir, 8<<20)
	fill(t, s, 0, 3)
	paths, _ := chunkFiles(t, dir)
	require.NoError(t, os.Truncate(paths[0], 5000))
	require.NoError(t, os.Rename(paths[2], paths[1]))
	require.False(t, holds(s, 0) || holds(s, 1))
	paths, _ = chunkFiles(t, dir)
	require.Empty(t, paths)

	for _, harm := range []func() error{
		func() error { return os.WriteFile(filepath.Join(dir, "usage"), []byte("nonsense"), 0o600) },
		func() error { return os.Remove(filepath.Join(dir, "usage")) },
		func() error { return os.RemoveAll(dir) },
	} {
		require.NoError(t, harm())
		fill(t, s, 0, 10)
		_, size := chunkFiles(t, dir)
		require.True(t, holds(s, 9))
		require.LessOrEqual(t, size, int64(8<<20), "the budget is not forgotten")
	}
}
