package scenarios_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// creator makes a new file of that many parts each time, and syncs it. No two
// parts are alike, so none is stored for free.
func creator(b *testing.B, dir string, parts, partSize int) func() {
	data, count := make([]byte, partSize), 0
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return func() {
		count++
		name := append([]byte(filepath.Join(dir, strconv.Itoa(count))), 0)
		fd, _, errno := unix.RawSyscall6(unix.SYS_OPENAT, 0, uintptr(unsafe.Pointer(&name[0])), unix.O_WRONLY|unix.O_CREAT, 0o644, 0, 0)
		require.Zero(b, errno)
		for range parts {
			for at := 0; at < partSize; at += 64 << 10 {
				binary.NativeEndian.PutUint64(data[at:], rand.Uint64())
			}
			call(b, unix.SYS_WRITE, fd, unsafe.Pointer(&data[0]), uintptr(partSize))
		}
		call(b, unix.SYS_FSYNC, fd, nil, 0)
		call(b, unix.SYS_CLOSE, fd, nil, 0)
	}
}

func BenchmarkFiles(b *testing.B) {
	s := newSite(b, `{}`)
	ours, peer := s.serve().inFiles(""), s.loopbackDir()
	b.Run("create-4KiB", func(b *testing.B) { compare(b, 100, creator(b, ours, 1, 4096), creator(b, peer, 1, 4096)) })
	b.Run("warm-read-4KiB", func(b *testing.B) {
		for _, dir := range []string{ours, peer} {
			require.NoError(b, put(dir+"/small", string(make([]byte, 4096))))
		}
		compare(b, 1000, readOf(b, ours+"/small", true), readOf(b, peer+"/small", true))
	})
	for _, dir := range []*string{&ours, &peer} {
		*dir += "/large"
		require.NoError(b, os.Mkdir(*dir, 0o755))
	}
	b.Run("write-256MiB", func(b *testing.B) { compare(b, 1, creator(b, ours, 256, 1<<20), creator(b, peer, 256, 1<<20)) })
	b.Run("warm-read-256MiB", func(b *testing.B) { compare(b, 1, drain(b, ours+"/1"), drain(b, peer+"/1")) })
}

func drain(b *testing.B, path string) func() {
	buffer := make([]byte, 1<<20)
	return func() {
		file, err := os.Open(path)
		for err == nil {
			_, err = file.Read(buffer)
		}
		require.ErrorIs(b, err, io.EOF)
		require.NoError(b, file.Close())
	}
}

// BenchmarkHugeFile reports the serving process's peak, for 2 GiB written and then read from the store.
func BenchmarkHugeFile(b *testing.B) {
	m := newSite(b, `{}`).serve()
	write := creator(b, m.inFiles(""), 2048, 1<<20)
	for i := 1; b.Loop(); i++ {
		write()
		path := m.inFiles(strconv.Itoa(i))
		require.NoError(b, unix.Fadvise(int(m.open(path, os.O_RDONLY).Fd()), 0, 0, unix.FADV_DONTNEED))
		drain(b, path)()
	}
	b.ReportMetric(memory(b, "status", "VmHWM", m.status().Process.ChildPID), "peak-MiB")
}

// The peer is a run on a store that has one piece.
func BenchmarkScratchStart(b *testing.B) {
	large, small, count := newSite(b, `{"items":`+records(100_000)+`}`), newSite(b, `{}`), 0
	m := large.embed(noOptions)
	for i := range 20_000 {
		require.NoError(b, os.Mkdir(m.inFiles(strconv.Itoa(i)), 0o755))
	}
	require.NoError(b, m.gateway.Close())
	start := func(s *site) func() {
		return func() {
			count++
			require.Zero(b, s.cli("run", "--scratch", fmt.Sprint("l", count), "true"))
		}
	}
	compare(b, 1, start(large), start(small))
}
