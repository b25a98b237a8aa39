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
// the block's size. A zero word ends the blocks.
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
	memory []byte
	writer *atomic.Pointer[Section]
	free   [32][]offset
	end    offset
	tables []*codec
}

func (s *Section) word(at offset) *atomic.Uint64 {
	if s.writer.Load() != s {
		panic("ledger: the section has a newer writer")
	}
	return (*atomic.Uint64)(unsafe.Pointer(&s.memory[at]))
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
		for at := offset(firstBlock); ; {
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
		s.word(at) // a replaced writer must not get as far as the body
	} else {
		if int(s.end)+1<<class >= len(s.memory) {
			panic("ledger: the section is full")
		}
		at, s.end = s.end, s.end+1<<class
		s.word(at).Store(uint64(class)) // so that a half-written record is never read as a header
	}
	return at, s.memory[at+wordSize:][:length]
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
			if header&liveBit != 0 && uint8(header>>tableShift) == uint8(table) && !yield(at, s.memory[at+wordSize:][:header>>lengthShift]) {
				return
			}
		}
	}
}
