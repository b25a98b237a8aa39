package scenarios_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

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
