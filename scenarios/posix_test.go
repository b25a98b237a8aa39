package scenarios_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestGoFusesPosixSuite(t *testing.T) {
	skipped := map[string]string{
		"FcntlFlockLocksFile": "it wants two F_SETLK locks of one process to conflict, which under POSIX they do not",
	}
	m := newSite(t, `{}`).serve()
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		t.Run(name, func(t *testing.T) {
			if reason, ok := skipped[name]; ok {
				t.Skip(reason)
			}
			defer func() { require.False(t, t.Skipped(), "the suite skipped this by itself") }()
			require.NoError(t, os.Mkdir(m.inFiles(name), 0o755))
			posixtest.All[name](t, m.inFiles(name))
		})
	}
}

// twin is one of two directories that get the same system calls.
type twin struct {
	root string
	fds  [3]int
}

func newTwin(t *testing.T, root string) *twin {
	w := &twin{root: root, fds: [...]int{-1, -1, -1}}
	t.Cleanup(w.closeAll)
	return w
}

func (w *twin) closeAll() {
	for i, fd := range w.fds {
		_, w.fds[i] = unix.Close(fd), -1
	}
}

// step makes the call that the seed decides, and returns what it was and what came of it.
func (w *twin) step(seed uint64) string {
	r := rand.New(rand.NewPCG(seed, 0))
	name := func() string {
		names := []string{w.root}
		for range 1 + r.IntN(5)/3 + r.IntN(8)/7 {
			names = append(names, []string{"a", "b", "c", "\xff d"}[r.IntN(4)])
		}
		return filepath.Join(names...)
	}
	amount := func() int64 { return r.Int64N([]int64{50, 5000, 300_000}[r.IntN(3)]) }
	path, other, fd, offset := name(), name(), &w.fds[r.IntN(len(w.fds))], amount()
	data := bytes.Repeat([]byte{byte(r.Uint32()), byte(seed), 0}, int(amount()/3))
	var (
		seen string
		err  error
	)
	call := []string{
		"open", "open", "open", "write", "write", "write", "read", "ftruncate", "fallocate", "fsync", "close",
		"mkdir", "mkdir", "rmdir", "unlink", "rename", "rename", "link", "symlink", "mkfifo", "chmod", "xattr",
	}[r.IntN(22)]
	switch call {
	case "open":
		_ = unix.Close(*fd)
		flags := []int{0, unix.O_CREAT, unix.O_CREAT | unix.O_EXCL, unix.O_CREAT | unix.O_TRUNC, unix.O_CREAT | unix.O_APPEND}[r.IntN(5)]
		*fd, err = unix.Open(path, flags|unix.O_RDWR|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o644)
	case "write":
		_, err = unix.Pwrite(*fd, data, offset)
	case "read":
		_ = unix.Fadvise(*fd, 0, 0, unix.FADV_DONTNEED) // so that the server is asked
		var n int
		n, err = unix.Pread(*fd, data, offset)
		seen = digest(data[:max(n, 0)])
	case "ftruncate":
		err = unix.Ftruncate(*fd, offset)
	case "fallocate":
		err = unix.Fallocate(*fd, []uint32{0, unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_PUNCH_HOLE}[r.IntN(2)], offset, 1+amount())
	case "fsync":
		err = unix.Fsync(*fd)
	case "close":
		err, *fd = unix.Close(*fd), -1
	case "mkdir":
		err = unix.Mkdir(path, 0o755)
	case "rmdir":
		err = unix.Rmdir(path)
	case "unlink":
		err = unix.Unlink(path)
	case "rename":
		err = unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, other, []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[r.IntN(4)])
	case "link":
		err = unix.Link(path, other)
	case "symlink":
		err = unix.Symlink("nowhere", path)
	case "mkfifo":
		err = unix.Mkfifo(path, 0o600)
	case "chmod":
		err = unix.Chmod(path, 0o700|r.Uint32()&0o1077)
	case "xattr":
		err = unix.Lsetxattr(path, "user.x", data[:min(len(data), 9)], r.IntN(3))
	}
	var stat unix.Stat_t
	if unix.Fstat(*fd, &stat) == nil {
		seen += fmt.Sprint(" size ", stat.Size, " links ", stat.Nlink)
	}
	return strings.ReplaceAll(fmt.Sprintf("%d: %s %q %q: %v %s", seed, call, path, other, err, seen), w.root, "")
}

func digest(data []byte) string {
	return fmt.Sprintf("%d bytes, %x", len(data), crc32.ChecksumIEEE(data))
}

// describeFiles has a line for each file: its path, what describe says of it, its attribute, and its target or content.
func describeFiles(t testing.TB, root string, describe func(path string, entry fs.DirEntry, stat unix.Stat_t) string) (lines []string) {
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		var stat unix.Stat_t
		require.NoError(t, err)
		require.NoError(t, unix.Lstat(path, &stat))
		value := make([]byte, 64)
		size, _ := unix.Lgetxattr(path, "user.x", value)
		target, _ := os.Readlink(path)
		line := fmt.Sprintf("%q %s %d %q %q", path[len(root):], describe(path[len(root):], entry, stat), size, value[:max(size, 0)], target)
		if entry.Type().IsRegular() {
			data, err := os.ReadFile(path)
			require.NoError(t, err)
			line += digest(data)
		}
		lines = append(lines, line)
		return nil
	}))
	return lines
}

// snapshot describes all that two trees should agree on.
func snapshot(t *testing.T, root string) []string {
	return describeFiles(t, root, func(_ string, entry fs.DirEntry, stat unix.Stat_t) string {
		return fmt.Sprintf("%v %o %d", entry.Type(), stat.Mode, stat.Nlink)
	})
}

func runTwins(t *testing.T, local, ours *twin, from, to uint64) {
	for seed := from; seed < to; seed++ {
		require.Equal(t, local.step(seed), ours.step(seed))
		if seed%50 == 0 {
			require.Equal(t, snapshot(t, local.root), snapshot(t, ours.root))
		}
	}
	local.closeAll()
	ours.closeAll()
}

func TestRandomCallsMatchALocalDirectoryInTheBaseAndInALayer(t *testing.T) {
	s := newSite(t, `{}`)
	base, local := s.embed(noOptions), newTwin(t, filepath.Join(s.root, "local"))
	require.NoError(t, os.Mkdir(local.root, 0o755))
	if err := unix.Setxattr(local.root, "user.x", nil, 0); err != nil {
		testenv.Lacks(t, "the temporary directory takes no user attributes")
	}
	require.NoError(t, unix.Setxattr(base.inFiles(""), "user.x", nil, 0))
	agrees := func(m *mount) {
		m.sync()
		want := snapshot(t, local.root)
		require.Equal(t, want, snapshot(t, m.inFiles("")))
	}
	runTwins(t, local, newTwin(t, base.inFiles("")), 0, 1000)
	agrees(base)
	before := snapshot(t, local.root)

	layer := s.serve("--scratch", "l")
	runTwins(t, local, newTwin(t, layer.inFiles("")), 1000, 2000)
	agrees(layer)
	require.Equal(t, before, snapshot(t, base.inFiles("")))
	s.ok("unmount", layer.dir)
	s.ok("sandbox", "commit", "l")
	agrees(s.embed(noOptions))
}
