package scenarios_test

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
)

// together has each of the writers do the work some times.
func together(writers, times int, work func(writer int)) func() {
	return func() {
		var group sync.WaitGroup
		for writer := range writers {
			group.Go(func() {
				for range times {
					work(writer)
				}
			})
		}
		group.Wait()
	}
}

// Each writer has a piece. The peer makes the same commits through pgx, with no mount.
func BenchmarkPostgresWriters(b *testing.B) {
	const perRound = 640
	_, url := newDatabase(b)
	m := newSite(b, `{}`).serve("--store", url)
	_, peerURL := newDatabase(b)
	store, err := postgres.Open(b.Context(), peerURL)
	require.NoError(b, err)
	defer store.Close()
	cells, counts := make([]fabric.Cell, 32), make([]int, 32)
	for i := range cells {
		m.sh(fmt.Sprintf("cd $M/home/pieces; mkdir %d; echo x > %[1]d/input/leaf", i))
		piece := fabric.NewPiece{ID: fabric.NewPieceID(), Name: strconv.Itoa(i)}
		_, err := store.Commit(b.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Create: []fabric.NewPiece{piece}})
		require.NoError(b, err)
		cells[i], err = store.Cell(b.Context(), fabric.CellRef{Space: "home", Piece: piece.ID, Name: fabric.Input})
		require.NoError(b, err)
	}
	value := func(writer int) string {
		counts[writer]++
		return fmt.Sprint("value ", counts[writer])
	}
	mounted := func(writer int) {
		fd, err := syscall.Open(m.in(fmt.Sprintf("../../%d/input/leaf", writer)), syscall.O_WRONLY|syscall.O_TRUNC, 0)
		_, failure := syscall.Write(fd, []byte(value(writer)))
		assert.NoError(b, errors.Join(err, failure, syscall.Close(fd)))
	}
	direct := func(writer int) {
		patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{"leaf"}, Value: fabric.NewString(value(writer))}
		changes, err := store.Commit(b.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Edits: []fabric.Edit{{Base: cells[writer], Patches: []fabric.Patch{patch}}}})
		if assert.NoError(b, err) {
			cells[writer], _ = cells[writer].Advance(changes[0])
		}
	}
	for _, writers := range []int{1, 8, 32} {
		b.Run(strconv.Itoa(writers), func(b *testing.B) {
			ours := compare(b, 1, together(writers, perRound/writers, mounted), together(writers, perRound/writers, direct))
			b.ReportMetric(perRound/ours*1e6, "writes/s")
		})
	}
}

// The time runs from the return of close on one mount until stat on another has the new size.
func BenchmarkPostgresVisibility(b *testing.B) {
	_, url := newDatabase(b)
	s := newSite(b, `{}`)
	writer, reader := s.serve("--store", url), s.serve("--store", url)
	writer.sh(`mkdir $P; echo x > $C/leaf`)
	var delays []float64
	for size := 2; b.Loop(); size = 2 + size%50 {
		require.NoError(b, os.WriteFile(writer.in("leaf"), fmt.Appendf(nil, "x%*s", size-1, "x"), 0))
		start := time.Now()
		for reader.stat(reader.in("leaf")).Size != int64(size) {
			time.Sleep(100 * time.Microsecond)
		}
		delays = append(delays, time.Since(start).Seconds()*1e3)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(delays, 0.5), "median-ms")
	b.ReportMetric(quantile(delays, 0.99), "p99-ms")
}
