package ledger

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// A section is mapped in segments, each when it is first reached, so that a ledger
// takes address space in proportion to its use. Each segment after the first is as
// large as all before it. None ever moves: a replaced writer may still point into it.
const (
	firstSegmentBits = 20
	sectionBits      = 31
	sectionSize      = 1 << sectionBits
	segmentCount     = sectionBits - firstSegmentBits + 1
)

// segmentOf returns the number and the bounds of the segment that holds an offset.
func segmentOf(at offset) (number int, start, end offset) {
	number = bits.Len32(uint32(at >> firstSegmentBits))
	end = 1 << (firstSegmentBits + number)
	if number > 0 {
		start = end / 2
	}
	return number, start, end
}

// segments is the memory of all sections.
type segments struct {
	// file is nil for memory that is private to the process.
	file *os.File

	mu     sync.Mutex
	mapped [sections][segmentCount][]byte
	closed bool
}

// get returns the segment that holds an offset, which it maps if needed.
func (s *segments) get(id SectionID, at offset) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errors.New("the ledger is closed")
	}
	number, start, end := segmentOf(at)
	if memory := s.mapped[id][number]; memory != nil {
		return memory, nil
	}
	fd, position, flags := -1, int64(0), unix.MAP_PRIVATE|unix.MAP_ANONYMOUS
	if s.file != nil {
		fd, position, flags = int(s.file.Fd()), int64(id)*sectionSize+int64(start), unix.MAP_SHARED
	}
	memory, err := unix.Mmap(fd, position, int(end-start), unix.PROT_READ|unix.PROT_WRITE, flags|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map the ledger: %w", err)
	}
	// Huge pages would charge 2 MiB for a segment's first record.
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	s.mapped[id][number] = memory
	return memory, nil
}

func (s *segments) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	for id := range s.mapped {
		for _, memory := range s.mapped[id] {
			if memory != nil {
				err = errors.Join(err, unix.Munmap(memory))
			}
		}
	}
	if s.file != nil {
		err = errors.Join(err, s.file.Close())
	}
	return err
}
