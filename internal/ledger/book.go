package ledger

import (
	"iter"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

// A section starts with its counters. Slots follow, each a power of two in
// size and led by a header word: the record's length, a live bit, and the
// logarithm of the slot's size. A zero word ends the slots.
const (
	wordSize  = 8
	counters  = 8
	firstSlot = counters * wordSize
	minClass  = 5
	classMask = 0x3f
	liveBit   = 0x40
)

// Ref is the place of a record. Zero is no record.
type Ref uint32

// Book is a section, opened for writing.
type Book struct {
	memory []byte
	writer *atomic.Pointer[Book]
	free   [32][]Ref
	end    Ref
	live   int
}

func (b *Book) word(offset Ref) *atomic.Uint64 {
	if b.writer.Load() != b {
		panic("ledger: the section has a newer writer")
	}
	return (*atomic.Uint64)(unsafe.Pointer(&b.memory[offset]))
}

// Counter returns one of the section's eight free-standing words.
func (b *Book) Counter(i int) *atomic.Uint64 { return b.word(Ref(i % counters * wordSize)) }

func (b *Book) slots() iter.Seq2[Ref, uint64] {
	return func(yield func(Ref, uint64) bool) {
		for ref := Ref(firstSlot); ; {
			header := b.word(ref).Load()
			if header == 0 || !yield(ref, header) {
				return
			}
			ref += 1 << (header & classMask)
		}
	}
}

func (b *Book) findFreeSpace() {
	b.end = firstSlot
	for ref, header := range b.slots() {
		class := header & classMask
		if b.end = ref + 1<<class; header&liveBit == 0 {
			b.free[class] = append(b.free[class], ref)
		} else {
			b.live++
		}
	}
}

// Len returns the number of records.
func (b *Book) Len() int { return b.live }

// Put adds a record.
func (b *Book) Put(record []byte) Ref { return b.PutWith(record, nil) }

// PutWith adds a record that is two slices joined, which spares a large one a copy.
func (b *Book) PutWith(record, tail []byte) Ref {
	length := len(record) + len(tail)
	class := uint64(max(minClass, bits.Len(uint(wordSize+length-1))))
	var ref Ref
	if free := b.free[class]; len(free) > 0 {
		ref, b.free[class] = free[len(free)-1], free[:len(free)-1]
	} else {
		if int(b.end)+1<<class >= len(b.memory) {
			panic("ledger: the section is full")
		}
		ref, b.end = b.end, b.end+1<<class
		b.word(ref).Store(class) // claims the slot, so that a half-written record is never read as a header
	}
	b.live++
	header := b.word(ref)
	copy(b.memory[ref+wordSize:], record)
	copy(b.memory[int(ref)+wordSize+len(record):], tail)
	header.Store(uint64(length)<<32 | liveBit | class)
	return ref
}

// Replace swaps a record, or none, for a new one. A crash may leave both.
func (b *Book) Replace(ref Ref, record []byte) Ref {
	next := b.Put(record)
	b.Delete(ref)
	return next
}

// Delete removes a record, if ref is one.
func (b *Book) Delete(ref Ref) {
	if ref == 0 {
		return
	}
	class := b.word(ref).Load() & classMask
	b.word(ref).Store(class)
	b.live--
	b.free[class] = append(b.free[class], ref)
}

// Field returns the i-th word of a record, to be changed in place.
func (b *Book) Field(ref Ref, i int) *atomic.Uint64 { return b.word(ref + Ref(1+i)*wordSize) }

// All yields the records. The bytes are valid until the record is deleted.
func (b *Book) All() iter.Seq2[Ref, []byte] {
	return func(yield func(Ref, []byte) bool) {
		for ref, header := range b.slots() {
			start := ref + wordSize
			if header&liveBit != 0 && !yield(ref, b.memory[start:start+Ref(header>>32)]) {
				return
			}
		}
	}
}
