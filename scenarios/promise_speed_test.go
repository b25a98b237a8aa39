package scenarios_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw/promise"
)

// BenchmarkPromiseRead reads 256 MiB that are in the cache, with the provider gone.
func BenchmarkPromiseRead(b *testing.B) {
	m := newSite(b, `{}`).serve("--cache=read-through")
	content, peer := noise(256*mebibyte), m.loopbackDir()+"/file"
	o := m.offer(map[string]string{"file": content})
	m.write(peer, content)
	drain(b, o.at("file"))()
	m.cache()
	o.provider.Close()
	b.Run("warm", func(b *testing.B) { compare(b, 1, drain(b, o.at("file")), drain(b, peer)) })
	// Each mount's own pages are dropped. The files behind them stay in memory.
	cold := func(path string) func() {
		file, read := m.open(path, os.O_RDONLY), drain(b, path)
		return func() {
			require.NoError(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			read()
		}
	}
	b.Run("from-chunks", func(b *testing.B) { compare(b, 1, cold(o.at("file")), cold(peer)) })
}

func BenchmarkPromiseCommit(b *testing.B) {
	provider, tree := newSite(b, `{}`).serve().connect(), promise.Tree{Source: &offer{}}
	for i := range 100_000 {
		tree.Entries = append(tree.Entries, promise.Entry{Path: fmt.Sprintf("train/shard-%03d/sample-%06d.jpg", i%300, i), Mode: 0o444, Size: 100_000})
	}
	var ms []float64
	for b.Loop() {
		start := time.Now()
		promised, err := provider.Commit(b.Context(), tree)
		ms = append(ms, since(start))
		require.NoError(b, err)
		require.NoError(b, promised.Destroy(b.Context()))
	}
	reportTimes(b, ms)
}
