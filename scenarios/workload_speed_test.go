package scenarios_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// workRounds is how often work that takes seconds is done on each side.
const workRounds = 3

// makeInputs has a part of Go's source as an archive, a tree and a repository, and some packages and C files.
const makeInputs = `tar -chf src.tar -C "$(go env GOROOT)/src" --mode=u+w crypto encoding go net runtime
	mkdir tree; tar -xf src.tar -C tree --no-same-owner; cp -a tree repo
	git -C repo init -q; git -C repo add -Af; git -C repo commit -qm first; git -C repo gc -q
	mkdir packages c; for d in tree/{crypto,encoding,go}/*/; do
		name=$(tr -c 'a-z0-9\n' - <<< $d)0; cp -a $d package; echo "{\"name\":\"$name\",\"version\":\"1.0.0\"}" > package/package.json
		tar -czf packages/$name.tgz package; rm -r package
	done
	for i in {1..60}; do echo "#include <stdio.h>"$'\n'"void f$i(void) { puts(\"$i\"); }" > c/$i.c; done; echo 'int main(void) { return 0; }' > c/main.c
	(echo 'pragma journal_mode=wal; pragma synchronous=full; create table t(a);'; yes 'insert into t values(randomblob(200));' | head -n 300) > rows.sql`

const untar = `mkdir t; tar -xf $IN/src.tar -C t --no-same-owner`

// workloads run in this order, in one directory. A check is not timed.
var workloads = []struct{ name, work, check string }{
	{"untar", untar, `diff -r t $IN/tree`},
	{"walk", `find t -printf '%s\n' > /dev/null`, `true`},
	{"grep", `grep -rc func t > /dev/null`, `true`},
	{"copy", `cp -a t u`, `diff -r u $IN/tree`},
	{"remove", `rm -r t u`, `[ ! -e t ]`},
	{"clone", `git clone -q --no-hardlinks $IN/repo r`, `diff -r -x .git r $IN/tree; sleep 1; git -C r status -s`},
	{"status", `for i in {1..5}; do git -C r status -s; done`, `true`},
	{"commit", `cd r; find net -name '*.go' | xargs sed -i '1i //'; git commit -qam second`, `git -C r fsck --no-dangling`},
	{"sqlite", `sqlite3 db < $IN/rows.sql > /dev/null`, `[ $(sqlite3 db 'select count(*) from t') = 300 ]`},
	{"install", `mkdir n; cd n; echo {} > package.json; npm install --offline --silent --no-audit --cache .npm $IN/packages/*`, `[ $(ls n/node_modules | wc -l) = $(ls $IN/packages | wc -l) ]`},
	{"compile", `cp -r $IN/c c; cd c; ls *.c | xargs -P 2 -n 1 gcc -c; gcc *.o`, `c/a.out`},
	{"write", `dd if=$IN/big of=big bs=1M conv=fsync status=none`, `cmp big $IN/big`},
	{"read", `dd if=big iflag=nocache count=0 status=none; dd if=big of=/dev/null bs=1M status=none`, `true`},
	{"copy-large", `cp big big2`, `cmp big2 $IN/big`},
}

// workbench is a site with the inputs.
type workbench struct {
	*site
	inputs string
}

func newWorkbench(b *testing.B) workbench {
	testenv.NeedPrograms(b, "git", "bindfs", "sqlite3", "npm", "gcc", "tar")
	needOverlays(b)
	w := workbench{site: newSite(b, `{}`)}
	command(b)
	w.inputs = w.dir("inputs")
	w.env = append(w.env, "IN="+w.inputs, "GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=gc.auto", "GIT_CONFIG_VALUE_0=0",
		"GIT_AUTHOR_NAME=a", "GIT_AUTHOR_EMAIL=a@example.com", "GIT_COMMITTER_NAME=a", "GIT_COMMITTER_EMAIL=a@example.com")
	w.time(w.inputs, makeInputs)
	return w
}

func (w workbench) dir(name string) string {
	require.NoError(w.t, os.MkdirAll(filepath.Join(w.root, name), 0o755))
	return filepath.Join(w.root, name)
}

// time runs a script, with no limit, and returns how many microseconds that took.
func (w workbench) time(dir, script string) float64 {
	cmd := exec.CommandContext(w.t.Context(), "bash", "-ec", script)
	cmd.Dir, cmd.Env = dir, w.env
	start := time.Now()
	output, err := cmd.CombinedOutput()
	require.NoError(w.t, err, "%s\n%s", script, output)
	return float64(time.Since(start).Microseconds())
}

// peer mounts another filesystem with a command that takes the mount point last.
func (w workbench) peer(name, mount string) string {
	dir := w.dir(name)
	w.time(w.root, mount+" "+dir)
	w.t.Cleanup(func() { _ = fusemount.Unmount(dir, true) }) // a benchmark may have done so
	return dir
}

func (w workbench) bindfs() string { return w.peer("bindfs", "bindfs "+w.dir("under-bindfs")) }

func once(b *testing.B, measure func()) {
	for done := false; b.Loop(); done = true {
		if done {
			time.Sleep(time.Second)
		} else {
			measure()
		}
	}
}

func ratiosOf(ours, peer []float64) []float64 {
	ratios := make([]float64, len(ours))
	for i := range ours {
		ratios[i] = ours[i] / peer[i]
	}
	return ratios
}

// BenchmarkWorkloads logs a table: each side's median time, and the median of its ratios to the first.
func BenchmarkWorkloads(b *testing.B) {
	w := newWorkbench(b)
	type side struct{ name, dir string }
	sides := []side{{"disk", w.dir("disk")}, {"bindfs", w.bindfs()}, {"workspace", w.serveWorkspace("--checkpoint", "30s", "--store", "w.db").inFiles("")}, {"files", w.serve().inFiles("")}}
	if os.Getenv("FABRICFS_BENCH_POSTGRES") != "" {
		_, shared := newDatabase(b)
		_, layered := newDatabase(b)
		sides = append(sides, side{"pg-workspace", w.serveWorkspace("--checkpoint", "30s", "--store", layered).inFiles("")}, side{"pg-files", w.serve("--store", shared).inFiles("")})
	}
	times := map[string][]float64{}
	once(b, func() {
		for range workRounds {
			for _, s := range sides {
				w.time(w.inputs, `head -c 256M /dev/urandom > big; sync`) // new bytes, which no store has
				for _, load := range workloads {
					times[load.name+s.name] = append(times[load.name+s.name], w.time(s.dir, load.work))
					w.time(s.dir, load.check)
				}
				w.time(s.dir, `rm -rf r n c db* big*`)
			}
		}
	})
	for _, s := range sides {
		line, product := "", 1.0
		for _, load := range workloads {
			ratio := quantile(ratiosOf(times[load.name+s.name], times[load.name+"disk"]), 0.5)
			line, product = line+fmt.Sprintf(" %s %.0f ms (%.2f)", load.name, quantile(times[load.name+s.name], 0.5)/1e3, ratio), product*ratio
		}
		b.Log(s.name+":", line)
		b.ReportMetric(math.Pow(product, 1/float64(len(workloads))), s.name+"/disk")
	}
}

// compareWork reports on sides that return their own times.
func compareWork(b *testing.B, rounds int, ours, peer func() float64) {
	var times [2][]float64
	once(b, func() {
		for range rounds {
			times[0], times[1] = append(times[0], ours()), append(times[1], peer())
		}
	})
	reportRatios(b, times[0], times[1], ratiosOf(times[0], times[1]))
}

// Each round has a store of its own, which has none of the content.
func BenchmarkBulk(b *testing.B) {
	w, count := newWorkbench(b), 0
	fresh := func() string {
		count++
		w.time(w.root, "sync")
		return fmt.Sprintf(" --store %s/%d.db ", w.root, count)
	}
	inNew := func(dir, script string) func() float64 {
		return func() float64 { return w.time(dir, `cd $(mktemp -d -p .); `+script) }
	}
	bindfs := w.bindfs()
	b.Run("untar-and-checkpoint", func(b *testing.B) { // against untar on bindfs
		compareWork(b, 5, func() float64 {
			m := w.serveWorkspace(strings.Fields(fresh())...)
			defer w.ok("unmount", m.dir)
			return w.time(m.inFiles(""), untar+"; fabricfs sync .")
		}, inNew(bindfs, untar))
	})
	b.Run("put", func(b *testing.B) { // against cp -a and sync
		compareWork(b, 5, func() float64 {
			store := fresh()
			w.time(w.root, "fabricfs piece new home/p"+store)
			return w.time(w.root, "fabricfs put $IN/tree home/files/t"+store)
		}, inNew(w.dir("disk"), "cp -a $IN/tree t; sync"))
	})
	testenv.NeedPrograms(b, "fuse-overlayfs")
	w.ok("put", filepath.Join(w.inputs, "repo"), "home/files")
	for name, work := range map[string]string{"first-status": "git status -s", "first-grep": "grep -rc --exclude-dir .git func . > /dev/null"} {
		b.Run(name, func(b *testing.B) { // against a new mount of fuse-overlayfs
			compareWork(b, 5, func() float64 {
				count++
				m := w.serveWorkspace("--scratch", strconv.Itoa(count))
				defer w.ok("unmount", m.dir)
				return w.time(m.inFiles(""), work)
			}, func() float64 {
				own := w.dir(fmt.Sprint("overlay", count))
				dir := w.peer("overlaid", fmt.Sprintf("cp -a $IN/repo %[1]s/l; mkdir %[1]s/{u,w}; sync; fuse-overlayfs -o lowerdir=%[1]s/l,upperdir=%[1]s/u,workdir=%[1]s/w", own))
				defer w.time(w.root, "umount "+dir)
				return w.time(dir, work)
			})
		})
	}
}

// Each seek is to a place that a listing has given, and reads one buffer. The peer is bindfs.
func BenchmarkSeekInDirectory(b *testing.B) {
	testenv.NeedPrograms(b, "bindfs")
	w := workbench{site: newSite(b, `{}`)}
	command(b)
	seeks := func(dir string) func() {
		w.time(dir, `touch $(seq 1600)`)
		file, err := os.Open(dir)
		require.NoError(b, err)
		b.Cleanup(func() { require.NoError(b, file.Close()) })
		buffer, places := make([]byte, 4096), []int64{}
		read := func() int {
			size, err := unix.Getdents(int(file.Fd()), buffer)
			require.NoError(b, err)
			return size
		}
		for read() > 0 {
			places = append(places, int64(binary.NativeEndian.Uint64(buffer[8:]))) // the first entry's d_off
		}
		return func() {
			_, err := unix.Seek(int(file.Fd()), places[rand.IntN(len(places))], io.SeekStart)
			require.NoError(b, err)
			read()
		}
	}
	compare(b, 500, seeks(w.serve().inFiles("")), seeks(w.bindfs()))
}

// fill makes files of a few bytes, a hundred to a directory.
func fill(b *testing.B, top string, files int) {
	for i := range files {
		dir := filepath.Join(top, strconv.Itoa(i/10_000), strconv.Itoa(i/100))
		if i%100 == 0 {
			require.NoError(b, os.MkdirAll(dir, 0o755))
		}
		require.NoError(b, put(filepath.Join(dir, strconv.Itoa(i)), strconv.Itoa(i)))
	}
}

// The peer is git status on the same files on the disk.
func BenchmarkCheckpointAfterOneChange(b *testing.B) {
	w := newWorkbench(b)
	m, disk := w.serveWorkspace(), w.dir("disk")
	fill(b, m.inFiles(""), 100_000)
	fill(b, disk, 100_000)
	w.time(disk, "git init -q; git add -A; git commit -qm first; git status -s; fabricfs sync "+m.dir)
	after := func(dir, work string) func() float64 {
		return func() float64 { return w.time(dir, "echo >> 0/0/0; "+work) }
	}
	compareWork(b, 9, after(m.inFiles(""), "fabricfs sync ."), after(disk, "git status -s"))
}

// BenchmarkCheckpointMemory reports the serving process's peak.
func BenchmarkCheckpointMemory(b *testing.B) {
	for _, name := range []string{"sparse-10GiB", "files-1000000"} {
		b.Run(name, func(b *testing.B) {
			w := workbench{site: newSite(b, `{}`)}
			m := w.serveWorkspace()
			if name == "sparse-10GiB" {
				w.time(m.inFiles(""), `truncate -s 10G f; for i in {0..9}; do dd if=/dev/urandom of=f bs=1M count=100 seek=${i}000 conv=notrunc status=none; done`)
			} else {
				fill(b, m.inFiles(""), 1_000_000)
			}
			once(b, func() {
				b.ReportMetric(w.time(m.inFiles(""), "fabricfs sync .")/1e6, "first-s")
				b.ReportMetric(w.time(m.inFiles(""), "touch new; fabricfs sync .")/1e6, "next-s")
			})
			b.ReportMetric(memory(b, "status", "VmHWM", m.status().Process.ChildPID), "peak-MiB")
		})
	}
}
