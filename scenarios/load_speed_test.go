package scenarios_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

// BenchmarkFirstListing runs ls -l on a directory of 10,000 that neither the mount nor the kernel has seen.
func BenchmarkFirstListing(b *testing.B) {
	const entries, rounds = 10_000, 6
	s, members := newSite(b, `{}`), make([]string, entries)
	for i := range members {
		members[i] = fmt.Sprintf(`"key%d":"value"`, i)
	}
	peers := s.peers()
	for round := range rounds {
		s.addPiece("home", strconv.Itoa(round), "{"+strings.Join(members, ",")+"}")
		dir := filepath.Join(s.backing(), fmt.Sprintf("home/pieces/%d/input", round))
		require.NoError(b, os.MkdirAll(dir, 0o755))
		for i := range entries {
			require.NoError(b, put(fmt.Sprint(dir, "/key", i), "value"))
		}
	}
	lister := func(leaf string) func() {
		round := -1
		return func() {
			round++
			require.NoError(b, exec.CommandContext(b.Context(), "ls", "-l", filepath.Join(leaf, "../../..", strconv.Itoa(round), "input")).Run())
		}
	}
	compareRounds(b, rounds-1, 1, lister(s.serve().in("leaf")), each(peers, lister)...)
}

// BenchmarkManyWriters has 32 writers, each with a piece or a file of its own. A ratio of 0.67 is 1.5 times the rate.
func BenchmarkManyWriters(b *testing.B) {
	const writers = 32
	s := newSite(b, `{}`)
	peers := s.peers()
	for i := range writers {
		s.addPiece("home", strconv.Itoa(i), `{"leaf":"value"}`)
		require.NoError(b, os.MkdirAll(filepath.Join(s.backing(), fmt.Sprintf("home/pieces/%d/input", i)), 0o755))
	}
	var count atomic.Int64
	writing := func(leaf string, fsync bool) func() {
		return together(writers, 20, func(writer int) {
			file, err := os.Create(filepath.Join(leaf, "../../..", strconv.Itoa(writer), "input/leaf"))
			require.NoError(b, err)
			if _, err = fmt.Fprint(file, "value ", count.Add(1)); fsync && err == nil {
				err = file.Sync()
			}
			require.NoError(b, err)
			require.NoError(b, file.Close())
		})
	}
	compare(b, 1, writing(s.serve().in("leaf"), false), each(peers, func(leaf string) func() { return writing(leaf, true) })...)
}

// BenchmarkReadsInAStall sets the 99th percentile of a cached read, while 64 writers wait on a locked store, against a quiet mount's.
func BenchmarkReadsInAStall(b *testing.B) {
	const writers = 64
	s := newSite(b, `{"leaf":"value"}`)
	for i := range writers {
		s.addPiece("home", strconv.Itoa(i), `{"leaf":"value"}`)
	}
	m := s.serve()
	read := readOf(b, m.in("leaf"), false)
	slowest := func() float64 {
		times := make([]float64, 5000)
		for i := range times {
			start := time.Now()
			read()
			times[i] = since(start) * 1000
		}
		return quantile(times, 0.99)
	}
	var quiet, stalled, ratios []float64
	for round := 0; b.Loop(); round++ {
		before := slowest()
		unlock := s.lockStore()
		var group sync.WaitGroup
		for i := range writers {
			group.Go(func() {
				require.NoError(b, put(m.at(fmt.Sprintf("home/pieces/%d/input/leaf", i)), fmt.Sprint("round ", round)))
			})
		}
		eventually(b, "all writers wait", func() bool { now := m.status().Mutations; return now.Queued+now.InFlight == writers })
		during := slowest()
		unlock()
		group.Wait()
		quiet, stalled, ratios = append(quiet, before), append(stalled, during), append(ratios, during/before)
	}
	reportRatios(b, stalled, quiet, ratios)
}

// BenchmarkMountLargeStore mounts, reads a value and unmounts. The peer is a store of one piece.
func BenchmarkMountLargeStore(b *testing.B) {
	large, small := newSite(b, `{"leaf":"value"}`), newSite(b, `{"leaf":"value"}`)
	for batch := range 100 {
		commit := fabric.Commit{ID: fabric.NewOpID(), Space: "home"}
		for i := range 1000 {
			commit.Create = append(commit.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: fmt.Sprint(batch, "-", i)})
		}
		_, err := large.store.Commit(b.Context(), commit)
		require.NoError(b, err)
	}
	mounting := func(s *site) func() {
		m := s.newMount()
		return func() {
			s.ok("mount", "--background", m.dir)
			require.Equal(b, "value", m.read(m.in("leaf")))
			s.ok("unmount", m.dir)
		}
	}
	compare(b, 1, mounting(large), mounting(small))
}

// BenchmarkSoak keeps a mount under mixed load for as long as -benchtime says, and logs what it holds ten times a run.
func BenchmarkSoak(b *testing.B) {
	m := newSite(b, `{"n":0}`).serve("--demo", "--cache=read-through", "--cache-size=8MiB")
	m.write(m.in("../.src/main.js"), counterSource)
	o, content := m.offer(map[string]string{"f": noise(32 * mebibyte)}), noise(200_000)
	child, round := m.status().Process.ChildPID, 0
	load := together(4, 20, func(client int) {
		switch name := m.inFiles(strconv.Itoa(round % 50)); client {
		case 0:
			m.write(m.at("home/pieces/settings/input/retries"), fmt.Sprint(time.Now().UnixMicro()))
			m.read(m.at("home/pieces/settings/input.json"))
		case 1:
			m.write(m.in("../result/add.handler"), `{"by":1}`)
		case 2:
			m.write(name+".new", fmt.Sprint(time.Now())+content)
			require.NoError(b, os.Rename(name+".new", name))
		default:
			m.requireRange(o, "f", round%31*mebibyte, 100_000)
			m.names(m.inFiles(""))
		}
	})
	var samples []string
	for b.Loop() {
		// Turns of one length keep to -benchtime even if the load slows down.
		for start := time.Now(); time.Since(start) < time.Second; round++ {
			load()
		}
		descriptors, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", child))
		samples = append(samples, fmt.Sprintf("round %d: %.0f MiB resident, %d goroutines, %d descriptors, store %s", round,
			memory(b, "status", "VmRSS", child), m.status().Process.Goroutines, len(descriptors), m.sh("du -ck fabric.db* | tail -1 | cut -f1 | tr '\n' K")))
	}
	for tenth := range 10 {
		b.Log(samples[(len(samples)-1)*(tenth+1)/10])
	}
}
