package scenarios_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// The operations make bare system calls, so that they measure the mount alone.

func must(b *testing.B, err error) {
	if err != nil {
		b.Fatal(err)
	}
}

func statOf(b *testing.B, path string) func() {
	var stat syscall.Stat_t
	return func() { must(b, syscall.Stat(path, &stat)) }
}

// readOf reads to the end, as cat does.
func readOf(b *testing.B, path string) func() {
	buffer := make([]byte, 4096)
	return func() {
		fd, err := syscall.Open(path, syscall.O_RDONLY, 0)
		for n := 1; n > 0 && err == nil; {
			n, err = syscall.Read(fd, buffer)
		}
		must(b, err)
		must(b, syscall.Close(fd))
	}
}

// writeOf writes a new value each time.
func writeOf(b *testing.B, path string, fsync bool) func() {
	count := 0
	return func() {
		count++
		fd, err := syscall.Open(path, syscall.O_WRONLY|syscall.O_TRUNC, 0)
		must(b, err)
		_, err = syscall.Write(fd, []byte("value "+strconv.Itoa(count)))
		must(b, err)
		if fsync {
			must(b, syscall.Fsync(fd))
		}
		must(b, syscall.Close(fd))
	}
}

func BenchmarkWarmStat(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	compare(b, 20000, statOf(b, s.serve().in("leaf")), statOf(b, s.loopback("leaf", "value")))
}

func BenchmarkOpenReadClose(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	compare(b, 1000, readOf(b, s.serve().in("leaf")), readOf(b, s.loopback("leaf", "value")))
}

func BenchmarkConfirmedWrite(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	compare(b, 200, writeOf(b, s.serve().in("leaf"), false), writeOf(b, s.loopback("leaf", "value"), true))
}

// records returns an array of about 100 bytes per element.
func records(count int) string {
	elements := make([]string, count)
	for i := range elements {
		elements[i] = fmt.Sprintf(`{"id":%d,"done":false,"text":"%064d"}`, i, i)
	}
	return "[" + strings.Join(elements, ",") + "]"
}

// The peer is a tiny cell on the same mount.
func BenchmarkWriteInLargeCell(b *testing.B) {
	s := newSite(b, `{"items":`+records(100_000)+`}`)
	s.addPiece("home", "tiny", `{"items":`+records(1)+`}`)
	m := s.serve()
	compare(b, 200, writeOf(b, m.in("items/50000/text"), false), writeOf(b, m.at("home/pieces/tiny/input/items/0/text"), false))
}

// BenchmarkIdle reports the supervisor and the serving process together.
func BenchmarkIdle(b *testing.B) {
	m := newSite(b, `{}`).serve("--demo")
	m.sh(`cat $M/home/pieces/*/*.json >/dev/null; echo x > $C/leaf`)
	processes := m.status().Process
	pids := []int{processes.SupervisorPID, processes.ChildPID}
	start, before := time.Now(), cpuTime(b, pids)
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*float64(cpuTime(b, pids)-before)/float64(time.Since(start)), "%core")
	b.ReportMetric(memory(b, "status", "VmRSS", pids...), "rss-MiB")
	b.ReportMetric(memory(b, "smaps_rollup", "Pss", pids...), "pss-MiB")
}

func cpuTime(b *testing.B, pids []int) (total time.Duration) {
	for _, pid := range pids {
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		require.NoError(b, err)
		for _, thread := range threads {
			var running time.Duration
			text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%s/schedstat", pid, thread.Name()))
			_, _ = fmt.Sscan(string(text), &running)
			total += running
		}
	}
	return total
}

// memory adds up a field of the processes' files in /proc, in MiB.
func memory(b *testing.B, file, field string, pids ...int) (total float64) {
	for _, pid := range pids {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
		require.NoError(b, err)
		_, rest, _ := strings.Cut(string(text), "\n"+field+":")
		var kib float64
		_, err = fmt.Sscan(rest, &kib)
		require.NoError(b, err)
		total += kib / 1024
	}
	return total
}
