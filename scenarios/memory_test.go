package scenarios_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// maxMemoryRatio is the most memory that a process may take, in sizes of its cell.
const maxMemoryRatio = 30

// denseShape is a container of small values. Its first member is named 0.
type denseShape struct {
	name, brackets string
	member         func(i int) string
}

func denseShapes() []denseShape {
	same := func(text string) func(int) string { return func(int) string { return text } }
	return []denseShape{
		{"ones", "[]", same("1")},
		{"numbers", "[]", func(i int) string { return strconv.Itoa(i % 1000) }},
		{"arrays", "[]", same("[]")},
		{"objects", "[]", same("{}")},
		{"strings", "[]", same(`""`)},
		{"records", "[]", same(`{"a":1}`)},
		{"keys", "{}", func(i int) string { return `"` + strconv.FormatInt(int64(i), 36) + `":1` }},
		{"nested", "[]", same(strings.Repeat("[", 500) + strings.Repeat("]", 500))},
	}
}

func (d denseShape) write(b *testing.B, path string, size int) {
	file, err := os.Create(path)
	require.NoError(b, err)
	defer file.Close()
	out := bufio.NewWriter(file)
	for i, separator := 0, d.brackets[:1]; size > 0; i, separator = i+1, "," {
		n, err := out.WriteString(separator + d.member(i))
		require.NoError(b, err)
		size -= n
	}
	require.NoError(b, out.WriteByte(d.brackets[1]))
	require.NoError(b, out.Flush())
}

// peakOf runs a script, and returns the bytes that its largest process held.
func (s *site) peakOf(script string) float64 {
	// A child's peak starts at its parent's, so that is reset.
	debug.FreeOSMemory()
	require.NoError(s.t, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
	cmd := exec.CommandContext(s.t.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env = s.root, s.env
	output, err := cmd.CombinedOutput()
	require.NoError(s.t, err, "%s: %s", script, output)
	return float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10)
}

// BenchmarkMemory reports each process's peak, in sizes of a cell of small values.
func BenchmarkMemory(b *testing.B) {
	for _, megabytes := range []int{6, 60} {
		for _, shape := range denseShapes() {
			b.Run(fmt.Sprintf("%dMB/%s", megabytes, shape.name), func(b *testing.B) { measureMemory(b, shape, megabytes*1_000_000) })
		}
	}
}

func measureMemory(b *testing.B, shape denseShape, size int) {
	s := newSite(b, `{}`)
	command(b)
	shape.write(b, filepath.Join(s.root, "cell.json"), size)
	report := func(name string, peak float64) {
		b.ReportMetric(peak/float64(size), name)
		if peak > float64(maxMemoryRatio*size) {
			b.Errorf("%s took %.0f times the cell", name, peak/float64(size))
		}
	}
	// Indentation makes the view of the nested shape 500 times its size.
	read := fmt.Sprintf("head -c %d >/dev/null", 4*size)
	for _, step := range [][2]string{
		{"new", "fabricfs piece new big/p --input cell.json"},
		{"get", "fabricfs get big/pieces/p/input.json | " + read},
		{"set-one", "echo 2 | fabricfs set big/pieces/p/input/0.json"},
		{"set", "fabricfs set big/pieces/p/input.json cell.json"},
		{"export", "fabricfs export big >archive"},
		{"import", "fabricfs import big archive --store copy.db"},
		{"fsck", "fabricfs fsck"},
	} {
		report(step[0], s.peakOf(step[1]))
	}
	m := s.serve("--deadline", "lookup=30s") // loading the larger cell takes seconds
	s.peakOf(fmt.Sprintf("cd %s; cp %s/cell.json input.json; <input.json %s; echo 2 | tee input/0.json; cp %[2]s/cell.json input.json", m.in(".."), s.root, read))
	report("mount", memory(b, "status", "VmHWM", m.status().Process.ChildPID)*(1<<20))
	b.ReportMetric(0, "ns/op")
}
