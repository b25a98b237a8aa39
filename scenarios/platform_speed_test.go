package scenarios_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The peer is a mount of another store, which has no quota.
func BenchmarkQuota(b *testing.B) {
	for _, kind := range storeKinds() {
		b.Run(kind, func(b *testing.B) {
			const writers = 32
			pair := func(b *testing.B) (ours, peer *mount) {
				limited, free := newSiteOn(b, kind), newSiteOn(b, kind)
				limited.ok("quota", "set", "home", "--bytes", "1TiB", "--inodes", "100000000")
				ours, peer = limited.serve(), free.serve()
				for _, m := range []*mount{ours, peer} {
					m.sh(fmt.Sprintf("cd $M/home/pieces; for i in $(seq 0 %d); do mkdir $i; echo x > $i/input/leaf; done", writers))
				}
				return ours, peer
			}
			for _, c := range []struct {
				name     string
				perRound int
				work     func(*testing.B, *mount) func()
			}{
				{"cell", 5, func(b *testing.B, m *mount) func() { return resizer(b, m, 0) }},
				{"cells-together", 1, func(b *testing.B, m *mount) func() {
					var writes []func()
					for i := range writers {
						writes = append(writes, resizer(b, m, i))
					}
					return together(writers, 5, func(writer int) { writes[writer]() })
				}},
				{"small-file", 5, func(b *testing.B, m *mount) func() { return creator(b, m.inFiles(""), 1, 4<<10) }},
				{"large-file", 1, func(b *testing.B, m *mount) func() { return creator(b, m.inFiles(""), 8, 1<<20) }},
			} {
				b.Run(c.name, func(b *testing.B) {
					ours, peer := pair(b)
					compare(b, c.perRound, c.work(b, ours), c.work(b, peer))
				})
			}
		})
	}
}

// resizer writes a value of another length each time, since one of the same length leaves the usage as it is.
func resizer(b *testing.B, m *mount, piece int) func() {
	path, count := m.at(filepath.Join("home/pieces", strconv.Itoa(piece), "input/leaf")), 0
	return func() {
		count++
		fd, err := syscall.Open(path, syscall.O_WRONLY|syscall.O_TRUNC, 0)
		_, failure := syscall.Write(fd, []byte("a value"[:3+count%5]))
		assert.NoError(b, errors.Join(err, failure, syscall.Close(fd)))
	}
}

// BenchmarkVolumes publishes 200 on one host, and uses each once. The peer of one's memory is a mount's, with its supervisor.
func BenchmarkVolumes(b *testing.B) {
	for _, kind := range storeKinds() {
		b.Run(kind, func(b *testing.B) {
			const volumes = 200
			s := newSiteOn(b, kind)
			h, peer := s.newHost(), newSiteOn(b, kind).serve().status().Process
			var (
				times []float64
				pids  []int
				first float64
			)
			for i := range volumes {
				name := fmt.Sprint("v", i)
				h.create(name, 1<<30, nil)
				start := time.Now()
				h.publish(name, name)
				times = append(times, time.Since(start).Seconds()*1e3)
				h.sh(fmt.Sprintf(`cd %s; mkdir pieces/p; echo x > pieces/p/input/leaf; echo y > files/f; cat pieces/p/input.json files/f`, name))
				if i == 0 {
					pids = []int{h.Plugin.Pid, h.Service.Pid, h.on(name).status().Process.ChildPID}
					first = memory(b, "smaps_rollup", "Pss", pids...)
				}
			}
			start, before := time.Now(), cpuTime(b, pids)
			for b.Loop() {
				time.Sleep(time.Second)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*float64(cpuTime(b, pids)-before)/float64(time.Since(start)), "idle-%core")
			b.ReportMetric(first, "first-MiB")
			b.ReportMetric((memory(b, "smaps_rollup", "Pss", pids...)-first)/(volumes-1), "MiB/volume")
			b.ReportMetric(memory(b, "smaps_rollup", "Pss", peer.SupervisorPID, peer.ChildPID), "peer-MiB")
			b.ReportMetric(quantile(times, 0.5), "publish-ms")
			b.ReportMetric(quantile(times, 0.99), "publish-p99-ms")
			if kind == "postgres" {
				b.ReportMetric(float64(connections(b, s.location)), "connections")
			}
			start = time.Now()
			h.on("v0").killChild()
			for i := range volumes {
				h.on(fmt.Sprint("v", i)).awaitSuccessor(0)
			}
			b.ReportMetric(time.Since(start).Seconds()*1e3, "recovery-ms")
		})
	}
}

// connections counts a database's, but for its own.
func connections(t testing.TB, url string) (count int) {
	conn, err := pgx.Connect(t.Context(), url)
	require.NoError(t, err)
	require.NoError(t, conn.QueryRow(t.Context(), `SELECT count(*) - 1 FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'`).Scan(&count))
	require.NoError(t, conn.Close(t.Context()))
	return count
}
