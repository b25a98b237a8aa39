// Package ledger keeps small records in memory that outlives their writer: an
// actor that is restarted, or a serving process that is killed.
//
// A writer opens its Section, and keeps its records in Tables. That needs no
// lock and no system call, except when the section doubles. A record appears,
// changes or disappears as a whole, so the writer may die at any instruction.
package ledger

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Format is the version of the ledger and of all records in it. A process takes
// a mount over only from one with the same format. A test compares Layout with
// the one that was recorded for this number.
const Format = 2

// SectionID names one writer's part of the ledger.
type SectionID int

// The sections.
const (
	Requests SectionID = iota
	Failures
	Handles
	Mutations
	Connection
	Writeback
	Fleet
	Locks
	// FirstTree is followed by a section for each further kind of tree.
	FirstTree
	sections = FirstTree + MaxTrees
)

// MaxTrees is how many kinds of tree have room.
const MaxTrees = 5

// Ledger is the mapped memory.
type Ledger struct {
	// BeforeWrite, if set, is called before each step of a change, so that a test can crash the writer there.
	BeforeWrite func()

	memory  segments
	writers [sections]atomic.Pointer[Section]
}

// NewPrivate returns a ledger that lasts as long as this process.
func NewPrivate() (*Ledger, error) { return newLedger(nil) }

// NewFile returns an in-memory file for processes to share through Map.
func NewFile() (*os.File, error) {
	fd, err := unix.MemfdCreate("fabricfs-ledger", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create the ledger: %w", err)
	}
	file := os.NewFile(uintptr(fd), "ledger")
	if err := file.Truncate(int64(sections) * sectionSize); err != nil {
		_ = file.Close() // it is empty
		return nil, fmt.Errorf("size the ledger: %w", err)
	}
	return file, nil
}

// Map returns the ledger in a file made by NewFile, which the caller may then close.
func Map(file *os.File) (*Ledger, error) {
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("map the ledger: %w", err)
	}
	return newLedger(os.NewFile(uintptr(fd), "ledger"))
}

// newLedger maps the start of every section, so that Open cannot fail on an empty one.
func newLedger(file *os.File) (*Ledger, error) {
	l := &Ledger{memory: segments{file: file}}
	for id := range sections {
		if _, err := l.memory.get(id, 0); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// Open makes the caller the section's writer. Any further use of the section by
// an earlier writer panics, which stops a replaced actor that wakes up.
func (l *Ledger) Open(id SectionID) *Section {
	s := &Section{ledger: l, id: id, writer: &l.writers[id]}
	s.writer.Store(s)
	s.finishReplace()
	s.findFreeSpace()
	return s
}

// Layout describes the tables that are open, one to a line. No writer may be running.
func (l *Ledger) Layout() string {
	var text strings.Builder
	for id := range l.writers {
		if s := l.writers[id].Load(); s != nil {
			for _, table := range s.tables {
				fmt.Fprintf(&text, "%d %s\n", id, table)
			}
		}
	}
	return text.String()
}

// Close unmaps the memory. No section may be in use.
func (l *Ledger) Close() error {
	for i := range l.writers {
		l.writers[i].Store(nil)
	}
	return l.memory.close()
}
