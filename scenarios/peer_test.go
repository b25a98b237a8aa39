package scenarios_test

import (
	"cmp"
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

const peerLeaf = "home/pieces/p/input/leaf"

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
	backing, dir := s.backing(), filepath.Join(s.root, "loopback")
	path := peerLeaf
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

// peers returns that file's path in the loopback and, if it is installed, in bindfs.
func (s *site) peers() []string {
	leaves := []string{s.loopback()}
	if _, err := exec.LookPath("bindfs"); err == nil {
		dir := filepath.Join(s.root, "bindfs")
		require.NoError(s.t, os.Mkdir(dir, 0o755))
		require.Zero(s.t, s.exec(nil, "bindfs", "--no-allow-other", s.backing(), dir).code)
		s.t.Cleanup(func() { require.NoError(s.t, fusemount.Unmount(dir, true)) })
		leaves = append(leaves, filepath.Join(dir, peerLeaf))
	}
	return leaves
}

func (s *site) backing() string { return filepath.Join(s.root, "backing") }

func each(leaves []string, operation func(leaf string) func()) (operations []func()) {
	for _, leaf := range leaves {
		operations = append(operations, operation(leaf))
	}
	return operations
}

// compare runs operations in alternating rounds, so that all see the same machine.
// It reports our median time, the faster peer's, and the median of their ratios,
// and returns our time in microseconds.
func compare(b *testing.B, perRound int, ours func(), peers ...func()) float64 {
	return alternate(b, b.Loop, perRound, ours, peers)
}

// compareRounds is compare for work that can be done only so often.
func compareRounds(b *testing.B, rounds, perRound int, ours func(), peers ...func()) {
	for b.Loop() { // or the benchmark would be run again
		time.Sleep(time.Second)
	}
	alternate(b, func() bool { rounds--; return rounds >= 0 }, perRound, ours, peers)
}

func alternate(b *testing.B, more func() bool, perRound int, ours func(), peers []func()) float64 {
	sides := append([]func(){ours}, peers...)
	times := make([][]float64, len(sides))
	for warm := false; !warm || more(); warm = true {
		for i, operation := range sides {
			start := time.Now()
			for range perRound {
				operation()
			}
			if warm {
				times[i] = append(times[i], float64(time.Since(start).Nanoseconds())/1e3/float64(perRound))
			}
		}
	}
	faster := slices.MinFunc(times[1:], func(x, y []float64) int { return cmp.Compare(quantile(x, 0.5), quantile(y, 0.5)) })
	ratios := make([]float64, len(faster))
	for i := range ratios {
		ratios[i] = times[0][i] / faster[i]
	}
	reportRatios(b, times[0], faster, ratios)
	return quantile(times[0], 0.5)
}

func reportRatios(b *testing.B, ours, peer, ratios []float64) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(ours, 0.5), "µs")
	b.ReportMetric(quantile(peer, 0.5), "peer-µs")
	b.ReportMetric(quantile(ratios, 0.5), "ratio")
	b.ReportMetric(quantile(ratios, 0.75)-quantile(ratios, 0.25), "ratio-iqr")
}

func quantile(samples []float64, q float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(q*float64(len(samples)-1)+0.5)]
}
