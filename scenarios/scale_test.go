package scenarios_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// withNodes serves pieces of 10,000 nodes each: a thousand objects of eight keys.
func withNodes(b *testing.B, nodes int) *mount {
	s := newSite(b, `{"leaf":"value"}`)
	input := "[" + strings.Repeat(`{"a":1,"b":2,"c":3,"d":4,"e":5,"f":6,"g":7,"h":8},`, 1000) + "0]"
	for i := range nodes / 10_000 {
		s.addPiece("home", strconv.Itoa(i), input)
	}
	return s.serve()
}

func reportTimes(b *testing.B, ms []float64) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(ms, 0.5), "median-ms")
	b.ReportMetric(quantile(ms, 1), "max-ms")
}

func since(start time.Time) float64 { return float64(time.Since(start).Microseconds()) / 1000 }

// BenchmarkFindMillionNodes makes find look every node up, once. The peer has a tenth of them.
func BenchmarkFindMillionNodes(b *testing.B) {
	m := withNodes(b, 1_000_000)
	find := func(m *mount) []float64 {
		start := time.Now()
		for i := range 10 { // in parts, each within the limit on a script
			m.sh(fmt.Sprintf(`find $M/home/pieces/*%d -size +1G`, i))
		}
		return []float64{since(start) * 1000}
	}
	peer := find(withNodes(b, 100_000))
	var ours []float64
	for b.Loop() {
		ours = append(ours, find(m)...)
	}
	reportRatios(b, ours[:1], peer, []float64{ours[0] / peer[0]})
	processes := m.status().Process
	b.ReportMetric(memory(b, "status", "VmHWM", processes.SupervisorPID, processes.ChildPID), "peak-MiB")
}

// BenchmarkRecovery times a read that starts as the serving process is killed.
func BenchmarkRecovery(b *testing.B) {
	m := withNodes(b, 100_000)
	file := m.open(m.in("leaf"), os.O_RDONLY)
	var times []float64
	for b.Loop() {
		for range 11 { // each takes seconds to prepare, so -benchtime alone would give few
			eventually(b, "the kernel knows every node", func() bool {
				m.sh(`find $M/home/pieces -size +1G`)
				return m.status().Memory.Nodes >= 100_000
			})
			child, start := m.status().Process.ChildPID, time.Now()
			require.NoError(b, syscall.Kill(child, syscall.SIGKILL))
			require.Equal(b, "value", readFrom(b, file, 0, 10))
			times = append(times, since(start))
		}
	}
	reportTimes(b, times)
}

// BenchmarkVisibility times a commit's way from one mount to another's cached stat.
func BenchmarkVisibility(b *testing.B) {
	s := newSite(b, `{"leaf":""}`)
	writer, reader := s.serve(), s.serve()
	var times []float64
	for b.Loop() {
		size := len(times)%100 + 1
		writer.write(writer.in("leaf"), strings.Repeat("x", size))
		start := time.Now()
		for reader.stat(reader.in("leaf")).Size != int64(size) {
			time.Sleep(100 * time.Microsecond)
		}
		times = append(times, since(start))
	}
	reportTimes(b, times)
}

// BenchmarkTelemetryOff sets all that the recorder does for the four requests of
// a read, with no provider, against that read.
func BenchmarkTelemetryOff(b *testing.B) {
	l, err := ledger.NewPrivate()
	require.NoError(b, err)
	defer l.Close()
	deadlines := messages.Deadlines{Cached: time.Hour}
	recorder, err := observability.New(observability.Config{
		Log: zerolog.New(os.Stderr).Level(zerolog.InfoLevel), Deadlines: deadlines, Failures: l.Open(ledger.Failures),
	})
	require.NoError(b, err)
	slot := &messages.Slot{Op: messages.OpRead, Started: time.Now()}
	compare(b, 1000, func() {
		for range 4 {
			recorder.Opened(slot)
			recorder.Replied(slot, nil)
		}
	}, readOf(b, newSite(b, `{"leaf":"value"}`).serve().in("leaf"), true))
}

// BenchmarkDeadCollector sets a collector that never answers against a live one.
func BenchmarkDeadCollector(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	s.env = append(s.env, "OTEL_EXPORTER_OTLP_ENDPOINT=http://"+listen(b).Addr().String())
	dead := s.serve()
	sink := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	b.Cleanup(sink.Close)
	s.env = append(s.env, "OTEL_EXPORTER_OTLP_ENDPOINT="+sink.URL)
	compare(b, 1000, readOf(b, dead.in("leaf"), true), readOf(b, s.serve().in("leaf"), true))
}
