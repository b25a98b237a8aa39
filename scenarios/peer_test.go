package scenarios_test

import (
	"context"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// loopbackRole, as its first argument, makes the test binary serve the peer.
const loopbackRole = "serve-loopback"

// serveLoopback has the settings of go-fuse's own example.
func serveLoopback(backing, dir string) {
	root, err := fs.NewLoopbackRoot(backing)
	if err != nil {
		log.Fatal(err)
	}
	server, err := fs.Mount(dir, root, &fs.Options{
		AttrTimeout: new(time.Second), EntryTimeout: new(time.Second), MountOptions: fuse.MountOptions{DirectMount: true},
	})
	if err != nil {
		log.Fatal(err)
	}
	server.Wait()
}

// loopback mounts go-fuse's loopback from a process of its own, on the store's
// disk. It returns the path of a file as deep in it as a leaf of home/p is.
func (s *site) loopback() string {
	backing, dir := filepath.Join(s.root, "backing"), filepath.Join(s.root, "loopback")
	path := "home/pieces/p/input/leaf"
	require.NoError(s.t, os.MkdirAll(filepath.Dir(filepath.Join(backing, path)), 0o755))
	require.NoError(s.t, put(filepath.Join(backing, path), "value"))
	require.NoError(s.t, os.Mkdir(dir, 0o755))
	server := exec.CommandContext(context.Background(), os.Args[0], loopbackRole, backing, dir)
	server.Stderr = os.Stderr
	require.NoError(s.t, server.Start())
	s.t.Cleanup(func() {
		require.NoError(s.t, fusemount.Unmount(dir, true))
		require.NoError(s.t, server.Wait())
	})
	eventually(s.t, "the loopback answers", func() bool {
		_, err := os.Stat(filepath.Join(dir, path))
		return err == nil
	})
	return filepath.Join(dir, path)
}

// loopbackDir is a directory of the peer that lies as deep as files/ does.
func (s *site) loopbackDir() string { return filepath.Join(s.loopback(), "../../../..") }

// compare runs two operations in alternating rounds, so that both see the same
// machine. It reports each one's median time, and the median of their ratios,
// and returns our time in microseconds.
func compare(b *testing.B, perRound int, ours, peer func()) float64 {
	round := func(operation func()) float64 {
		start := time.Now()
		for range perRound {
			operation()
		}
		return float64(time.Since(start).Nanoseconds()) / 1e3 / float64(perRound)
	}
	round(ours)
	round(peer)
	var ourTimes, peerTimes, ratios []float64
	for b.Loop() {
		one, other := round(ours), round(peer)
		ourTimes, peerTimes, ratios = append(ourTimes, one), append(peerTimes, other), append(ratios, one/other)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(ourTimes, 0.5), "µs")
	b.ReportMetric(quantile(peerTimes, 0.5), "peer-µs")
	b.ReportMetric(quantile(ratios, 0.5), "ratio")
	b.ReportMetric(quantile(ratios, 0.75)-quantile(ratios, 0.25), "ratio-iqr")
	return quantile(ourTimes, 0.5)
}

func quantile(samples []float64, q float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(q*float64(len(samples)-1)+0.5)]
}
