package sqlite

import (
	"os"
	"sync"
	"sync/atomic"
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
	path     string
	database os.FileInfo

	mu sync.RWMutex // keeps readers from memory that is unmapped
	// memory is nil until first use, so that a command that only reads creates no file.
	memory []byte
	closed bool
}

// open maps the file. It makes a new one only if it is to create it.
func (h *headFile) open(create bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return errClosed()
	} else if h.memory != nil {
		return nil
	} else if _, err := os.Lstat(h.path); err != nil && !create {
		return err
	}
	file, err := createBeside(h.path, h.database)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil && info.Size() < headSize {
		// An append overwrites nothing if another process was first.
		if _, err = unix.FcntlInt(file.Fd(), unix.F_SETFL, unix.O_APPEND); err == nil {
			_, err = file.Write(make([]byte, headSize))
		}
	}
	if err == nil {
		h.memory, err = unix.Mmap(int(file.Fd()), 0, headSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	return err
}

func (h *headFile) word() *atomic.Int64 { return (*atomic.Int64)(unsafe.Pointer(&h.memory[0])) }

// load reports false until the store has been written, and once it is closed.
func (h *headFile) load() (fabric.Seq, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if h.memory == nil {
		return 0, false
	}
	return fabric.Seq(h.word().Load()), true
}

// set is for the writer, while it has the database's write lock.
func (h *headFile) set(position fabric.Seq) error {
	err := h.open(true)
	if err == nil {
		h.word().Store(int64(position))
	}
	return err
}

func (h *headFile) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	memory := h.memory
	h.memory, h.closed = nil, true
	if memory == nil {
		return nil
	}
	return unix.Munmap(memory)
}
