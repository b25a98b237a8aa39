package scenarios_test

import (
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/observability"
)

func cached(t testing.TB, settings fusegw.Promises) *mount {
	settings.Cache = fusegw.CacheReadThrough
	return newSite(t, `{}`).embed(fusegw.Options{Promises: settings})
}

// cache returns its figures once nothing is being written.
func (m *mount) cache() (c observability.PromiseCache) {
	eventually(m.t, "the chunks are written", func() bool {
		c = m.status().Promises.Cache
		return c.Writing == 0
	})
	return c
}

func (m *mount) chunkFiles() []string {
	paths, err := filepath.Glob(m.cache().Dir + "/*")
	require.NoError(m.t, err)
	return paths
}

// smallDisk returns a directory on a filesystem of 1.5 MiB.
func smallDisk(t *testing.T) string {
	testenv.NeedRoot(t, "mount a small filesystem")
	dir := t.TempDir()
	require.NoError(t, unix.Mount("none", dir, "tmpfs", 0, "size=1536k,mode=700"))
	t.Cleanup(func() { require.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func TestWhatIsCachedOutlastsItsProviderAndTheServingProcess(t *testing.T) {
	m := newSite(t, `{}`).serve("--cache=read-through", "--deadline=lookup=20s")
	whole, part := m.offer(map[string]string{"f": noise(2*mebibyte + 5), "g": "small"}), m.offer(map[string]string{"f": noise(3 * mebibyte)})
	m.requireRange(whole, "f", 0, 2*mebibyte+5)
	m.requireRange(whole, "g", 1, 2)
	m.requireRange(part, "f", mebibyte-10, 20)
	require.Len(t, m.chunkFiles(), 6)
	whole.provider.Close()
	part.provider.Close()
	for range 2 {
		m.awaitPromise(0, observability.Cached)
		m.awaitPromise(1, observability.ProviderGone)
		m.requireRange(whole, "f", 3, 2*mebibyte)
		m.requireRange(part, "f", 0, 2*mebibyte)
		require.ErrorIs(t, readFailure(part.at("f"), 2*mebibyte), syscall.EIO)
		m.killChild()
	}
	m.awaitPromise(0, observability.Cached)
	require.Contains(t, m.ok("status", m.dir), "read-through, 4.0 MiB of 1.0 GiB")
	m.ok("promise", "rm", whole.Path())
	eventually(t, "its chunks are dropped", func() bool { return len(m.chunkFiles()) == 2 })
	dir := m.cache().Dir
	m.ok("unmount", m.dir)
	require.Zero(t, m.exitCode())
	require.NoDirExists(t, dir)
}

func TestConcurrentMissesShareOneFetch(t *testing.T) {
	m := cached(t, fusegw.Promises{})
	o := m.offer(map[string]string{"f": noise(mebibyte)})
	release := o.hold()
	var readers sync.WaitGroup
	for i := range 10 {
		readers.Go(func() {
			if got, err := readRange(o.at("f"), i*100_000, 10); got != o.files["f"][i*100_000:][:10] {
				t.Errorf("reader %d got %q, %v", i, got, err)
			}
		})
	}
	eventually(t, "all have missed", func() bool { return m.cache().Merged == 9 })
	release()
	readers.Wait()
	require.EqualValues(t, 1, o.fetches.Load())
}

func TestOnlyASequentialReaderIsFetchedAheadOf(t *testing.T) {
	m := cached(t, fusegw.Promises{})
	o := m.offer(map[string]string{"f": noise(12 * mebibyte)})
	for _, offset := range []int{11 * mebibyte, 7 * mebibyte, 9 * mebibyte} {
		m.requireRange(o, "f", offset, 100_000)
	}
	require.Zero(t, m.cache().Prefetched)
	m.requireRange(o, "f", 0, mebibyte/2)
	eventually(t, "four chunks are fetched ahead", func() bool { return m.cache().Chunks == 3+1+4 })
	o.provider.Close()
	m.requireRange(o, "f", mebibyte, 4*mebibyte)
}

func TestTheCacheStaysWithinItsBudget(t *testing.T) {
	const budget = 5 * mebibyte
	m := cached(t, fusegw.Promises{CacheSize: budget})
	o := m.offer(map[string]string{"f": noise(12 * mebibyte)})
	for offset := 0; offset < 12*mebibyte; offset += 3 * mebibyte {
		m.requireRange(o, "f", offset, 3*mebibyte)
		var used int64
		for _, path := range m.chunkFiles() {
			if info, err := os.Stat(path); err == nil {
				used += info.Size()
			}
		}
		require.LessOrEqual(t, used, int64(budget))
	}
	require.Positive(t, m.cache().Evicted)
}

func TestACorruptChunkIsFetchedAgainOrIsAnError(t *testing.T) {
	m := cached(t, fusegw.Promises{})
	o := m.offer(map[string]string{"f": noise(100_000)})
	corrupt := func() {
		file := m.open(m.chunkFiles()[0], os.O_WRONLY)
		_, err := file.WriteAt([]byte("flip"), 50_000)
		require.NoError(t, err)
	}
	m.requireRange(o, "f", 0, 100_000)
	corrupt()
	m.requireRange(o, "f", 0, 100_000)
	require.EqualValues(t, 2, o.fetches.Load())
	require.EqualValues(t, 1, m.cache().Corrupt)

	o.provider.Close()
	m.awaitPromise(0, observability.Cached)
	corrupt()
	require.ErrorIs(t, readFailure(o.at("f"), 50_001), syscall.EIO)
	m.awaitPromise(0, observability.ProviderGone)
}

func TestAFullDiskCostsTheCacheAndNoRead(t *testing.T) {
	m := cached(t, fusegw.Promises{CacheDir: smallDisk(t)})
	o := m.offer(map[string]string{"f": noise(3 * mebibyte)})
	m.requireRange(o, "f", 0, 1)
	require.Len(t, m.chunkFiles(), 1)
	for range 2 {
		m.requireRange(o, "f", 0, 3*mebibyte)
	}
	require.Positive(t, m.cache().WriteErrors)
	require.Len(t, m.chunkFiles(), 1, "no part of a chunk is left")
}
