package scenarios_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// call makes a bare system call, as a C program would. Go's usual calls wake
// the runtime's monitor thread, which on two cores competes with the mount.
func call(b *testing.B, trap, first uintptr, pointer unsafe.Pointer, last uintptr) uintptr {
	result, _, errno := unix.RawSyscall6(trap, first, uintptr(pointer), last, 0, 0, 0)
	if errno != 0 {
		b.Fatal(errno)
	}
	return result
}

// opener returns a function that opens the file.
func opener(b *testing.B, path string, flags uintptr) func() uintptr {
	name := append([]byte(path), 0) // absolute, so the directory is ignored
	return func() uintptr { return call(b, unix.SYS_OPENAT, 0, unsafe.Pointer(&name[0]), flags) }
}

func statOf(b *testing.B, path string) func() {
	var stat unix.Stat_t
	return func() {
		if err := unix.Stat(path, &stat); err != nil {
			b.Fatal(err)
		}
	}
}

// readOf reads once, or on to the end as cat does.
func readOf(b *testing.B, path string, toEnd bool) func() {
	open, buffer := opener(b, path, unix.O_RDONLY), make([]byte, 4096)
	return func() {
		fd := open()
		for more := true; more; {
			more = call(b, unix.SYS_READ, fd, unsafe.Pointer(&buffer[0]), uintptr(len(buffer))) > 0 && toEnd
		}
		call(b, unix.SYS_CLOSE, fd, nil, 0)
	}
}

// writeOf writes a new value each time.
func writeOf(b *testing.B, path string, fsync bool) func() {
	open, count := opener(b, path, unix.O_WRONLY|unix.O_TRUNC), 0
	return func() {
		count++
		fd, value := open(), []byte("value "+strconv.Itoa(count))
		call(b, unix.SYS_WRITE, fd, unsafe.Pointer(&value[0]), uintptr(len(value)))
		if fsync {
			call(b, unix.SYS_FSYNC, fd, nil, 0)
		}
		call(b, unix.SYS_CLOSE, fd, nil, 0)
	}
}

// The peer is the disk's own filesystem.
func BenchmarkWarmStat(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	s.loopback()
	compare(b, 20000, statOf(b, s.serve().in("leaf")), statOf(b, s.backing()+"/"+peerLeaf))
}

func BenchmarkOpenReadClose(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	ours, peers := s.serve().in("leaf"), s.peers()
	for _, name := range []string{"one-read", "to-the-end"} {
		b.Run(name, func(b *testing.B) {
			read := func(leaf string) func() { return readOf(b, leaf, name == "to-the-end") }
			compare(b, 1000, read(ours), each(peers, read)...)
		})
	}
}

func BenchmarkConfirmedWrite(b *testing.B) {
	s := newSite(b, `{"leaf":"value"}`)
	compare(b, 200, writeOf(b, s.serve().in("leaf"), false), each(s.peers(), func(leaf string) func() { return writeOf(b, leaf, true) })...)
}

// The peer is a confirmed write to a piece of plain data on the same mount.
func BenchmarkHandler(b *testing.B) {
	m := newSite(b, `{"n":0}`).serve()
	m.addPiece("home", "plain", `{"leaf":"value"}`)
	m.write(m.in("../.src/main.js"), counterSource)
	open, payload := opener(b, m.in("../result/add.handler"), unix.O_WRONLY), []byte(`{"by":1}`)
	compare(b, 200, func() {
		fd := open()
		call(b, unix.SYS_WRITE, fd, unsafe.Pointer(&payload[0]), uintptr(len(payload)))
		call(b, unix.SYS_CLOSE, fd, nil, 0)
	}, writeOf(b, m.at("home/pieces/plain/input/leaf"), false))
}

// The peer is a confirmed write with CFC disabled. Reading the ref and setting the prepare count.
func BenchmarkPreparedWrite(b *testing.B) {
	testenv.NeedRoot(b, "use trusted.* attributes")
	m := newSite(b, `{"leaf":"value"}`).serve("--cfc-mode=enforce-strict", "--cfc-writeback-xattrs")
	write := writeOf(b, m.in("leaf"), false)
	compare(b, 100, func() {
		m.prepare(intent{on: m.in("leaf"), operation: "write"})
		write()
	}, writeOf(b, newSite(b, `{"leaf":"value"}`).serve().in("leaf"), false))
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
