// Package ledger keeps small records in memory that outlives their writer: an
// actor that is restarted, or a serving process that is killed.
//
// It needs no lock and makes no system call per record. Each section has one
// writer at a time, and a record appears or disappears with one store, so a
// writer may die at any instruction.
package ledger

import (
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Format names the layout of the ledger and of all records in it. A process
// takes a mount over only from one with the same format.
const Format = 2

// Section is one writer's part of the ledger.
type Section int

// The sections.
const (
	Requests Section = iota
	Nodes
	Pins
	Handles
	Mutations
	Connection
	Failures
	Writeback
	Files
	Fleet
	Promises
	Locks
	Arrays
	sections = iota
)

// sectionSize is address space: only the pages in use take memory.
const sectionSize = 2 << 30

// Ledger is the mapped memory.
type Ledger struct {
	memory  []byte
	writers [sections]atomic.Pointer[Book]
}

// NewPrivate returns a ledger that lasts as long as this process.
func NewPrivate() (*Ledger, error) { return mapMemory(-1, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS) }

// NewFile returns an in-memory file for processes to share through Map.
func NewFile() (*os.File, error) {
	fd, err := unix.MemfdCreate("fabricfs-ledger", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create the ledger: %w", err)
	}
	file := os.NewFile(uintptr(fd), "ledger")
	if err := file.Truncate(sections * sectionSize); err != nil {
		_ = file.Close() // it is empty
		return nil, fmt.Errorf("size the ledger: %w", err)
	}
	return file, nil
}

// Map returns the ledger in a file made by NewFile.
func Map(file *os.File) (*Ledger, error) { return mapMemory(int(file.Fd()), unix.MAP_SHARED) }

func mapMemory(fd, flags int) (*Ledger, error) {
	memory, err := unix.Mmap(fd, 0, sections*sectionSize, unix.PROT_READ|unix.PROT_WRITE, flags|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map the ledger: %w", err)
	}
	// Huge pages would charge 2 MiB for each section's first record.
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	return &Ledger{memory: memory}, nil
}

// Open makes the caller the section's writer. Any further use of an earlier
// Book of the section panics, which stops a replaced actor that wakes up.
func (l *Ledger) Open(s Section) *Book {
	b := &Book{memory: l.memory[s*sectionSize : (s+1)*sectionSize], writer: &l.writers[s]}
	b.writer.Store(b)
	b.findFreeSpace()
	return b
}

// Close unmaps the memory. No Book may be in use.
func (l *Ledger) Close() error {
	for i := range l.writers {
		l.writers[i].Store(nil)
	}
	return unix.Munmap(l.memory)
}
