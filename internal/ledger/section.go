package ledger

import (
	"iter"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

// A section starts with its counters, and a word that names the two blocks of a
// replacement under way. Blocks follow, each a power of two in size and led by a
// header word: the record's length, its table, a live bit, and the logarithm of
// the block's size. A zero word ends the blocks. None lies in two segments.
const (
	wordSize    = 8
	counters    = 7
	replaceWord = counters * wordSize
	firstBlock  = replaceWord + wordSize
	minClass    = 5
	classMask   = 0x3f
	liveBit     = 0x40
	tableShift  = 8
	lengthShift = 32
)

// offset is the place of a block. Zero is none.
type offset uint32

// Section is a part of the ledger, opened for writing.
type Section struct {
	ledger *Ledger
	id     SectionID
	// mapped spares the writer the lock of ledger.memory.
	mapped [segmentCount][]byte
	writer *atomic.Pointer[Section]
	free   [32][]offset
	end    offset
	tables []*codec
}

// from returns the bytes from an offset to the end of its segment.
func (s *Section) from(at offset) []byte {
	if s.writer.Load() != s {
		panic("ledger: the section has a newer writer")
	}
	number, start, _ := segmentOf(at)
	if s.mapped[number] == nil {
		memory, err := s.ledger.memory.get(s.id, at)
		if err != nil {
			panic("ledger: the section is full: " + err.Error())
		}
		s.mapped[number] = memory
	}
	return s.mapped[number][at-start:]
}

func (s *Section) word(at offset) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&s.from(at)[0]))
}

func (s *Section) store(at offset, word uint64) {
	if s.ledger.BeforeWrite != nil {
		s.ledger.BeforeWrite()
	}
	s.word(at).Store(word)
}

// Counter returns one of the section's seven free-standing words.
func (s *Section) Counter(i int) *atomic.Uint64 { return s.word(offset(i % counters * wordSize)) }

func (s *Section) blocks() iter.Seq2[offset, uint64] {
	return func(yield func(offset, uint64) bool) {
		for at := offset(firstBlock); at < sectionSize; {
			header := s.word(at).Load()
			if header == 0 || !yield(at, header) {
				return
			}
			at += 1 << (header & classMask)
		}
	}
}

// finishReplace removes the old record if a crash has left it beside the new one.
func (s *Section) finishReplace() {
	pair := s.word(replaceWord).Load()
	if old, next := offset(pair>>32), offset(pair); pair != 0 && s.word(next).Load()&liveBit != 0 {
		s.word(old).And(classMask)
	}
	s.word(replaceWord).Store(0)
}

func (s *Section) findFreeSpace() {
	s.end = firstBlock
	for at, header := range s.blocks() {
		class := header & classMask
		s.end = at + 1<<class
		if header&liveBit == 0 {
			s.free[class] = append(s.free[class], at)
		}
	}
}

// allocate returns a block that is not live, with its bytes.
func (s *Section) allocate(length int) (at offset, body []byte) {
	class := max(minClass, bits.Len(uint(wordSize+length-1)))
	if free := s.free[class]; len(free) > 0 {
		at, s.free[class] = free[len(free)-1], free[:len(free)-1]
	} else {
		at = s.grow(class)
	}
	return at, s.from(at)[wordSize:][:length]
}

// grow adds a block at the end. What it skips of a segment becomes smaller, free blocks.
func (s *Section) grow(class int) offset {
	for {
		if int(s.end)+1<<class > sectionSize {
			panic("ledger: the section is full")
		}
		at := s.end
		fits := min(class, bits.Len(uint(len(s.from(at))))-1)
		s.word(at).Store(uint64(fits)) // so that a half-written record is never read as a header
		s.end += 1 << fits
		if fits == class {
			return at
		}
		s.free[fits] = append(s.free[fits], at)
	}
}

// replace makes a filled block live, in place of another or of none.
func (s *Section) replace(old, next offset, table, length int) {
	header := s.word(next).Load() | liveBit | uint64(table)<<tableShift | uint64(length)<<lengthShift
	if old == 0 {
		s.store(next, header)
		return
	}
	s.word(replaceWord).Store(uint64(old)<<32 | uint64(next))
	s.store(next, header)
	s.remove(old)
	s.word(replaceWord).Store(0)
}

func (s *Section) remove(at offset) {
	class := s.word(at).Load() & classMask
	s.store(at, class)
	s.free[class] = append(s.free[class], at)
}

// records yields those of one table.
func (s *Section) records(table int) iter.Seq2[offset, []byte] {
	return func(yield func(offset, []byte) bool) {
		for at, header := range s.blocks() {
			if header&liveBit != 0 && uint8(header>>tableShift) == uint8(table) && !yield(at, s.from(at)[wordSize:][:header>>lengthShift]) {
				return
			}
		}
	}
}
