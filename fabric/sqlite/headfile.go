package sqlite

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

const headSize = 8

// headFile is one word of memory that all processes on a store share: the
// position of the newest commit. A writer sets it just before that commits,
// so a reader can tell without a query that it has missed nothing.
//
// It holds no data. Too high a value costs queries, until the next commit.
type headFile struct {
	mu     sync.RWMutex // keeps readers from memory that is unmapped
	memory []byte
}

// openHeadFile gives a new file the database's mode and owner, as SQLite does for its own.
func openHeadFile(path string, database os.FileInfo) (*headFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, database.Mode().Perm())
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil && info.Size() < headSize {
		err = allocateHead(file, database)
	}
	if err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, headSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", path, err)
	}
	return &headFile{memory: memory}, nil
}

// allocateHead appends, so that it overwrites nothing if another process was first.
func allocateHead(file *os.File, database os.FileInfo) error {
	// Neither is permitted if the file is another user's, who has seen to both.
	_ = file.Chmod(database.Mode().Perm())
	if owner, ok := database.Sys().(*syscall.Stat_t); ok {
		_ = file.Chown(int(owner.Uid), int(owner.Gid))
	}
	_, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, unix.O_APPEND)
	if err == nil {
		_, err = file.Write(make([]byte, headSize))
	}
	return err
}

func (h *headFile) word() *atomic.Int64 { return (*atomic.Int64)(unsafe.Pointer(&h.memory[0])) }

// load reports false once the store is closed.
func (h *headFile) load() (fabric.Seq, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if h.memory == nil {
		return 0, false
	}
	return fabric.Seq(h.word().Load()), true
}

// set is for the writer, while it has the database's write lock.
func (h *headFile) set(position fabric.Seq) { h.word().Store(int64(position)) }

func (h *headFile) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	memory := h.memory
	h.memory = nil
	if memory == nil {
		return errors.New("the store is closed already")
	}
	return unix.Munmap(memory)
}
