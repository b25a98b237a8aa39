package ledger

import "encoding/binary"

// Record builds a record's bytes, or reads them back in the same order. Words
// come first, so that Book.Field can address them.
type Record []byte

// Word appends a number.
func (r Record) Word(n uint64) Record { return binary.NativeEndian.AppendUint64(r, n) }

// Text appends a string.
func (r Record) Text(s string) Record { return append(binary.AppendUvarint(r, uint64(len(s))), s...) }

// NextWord consumes a number.
func (r *Record) NextWord() uint64 {
	n := binary.NativeEndian.Uint64(*r)
	*r = (*r)[wordSize:]
	return n
}

// NextText consumes a string.
func (r *Record) NextText() string {
	length, width := binary.Uvarint(*r)
	end := width + int(length)
	s := string((*r)[width:end])
	*r = (*r)[end:]
	return s
}

// Bits packs flags into a word, the first into the lowest bit.
func Bits(flags ...bool) uint64 {
	var word uint64
	for i, set := range flags {
		if set {
			word |= 1 << i
		}
	}
	return word
}

// Pack is Bits for a list that Unpack can fill again.
func Pack(flags ...*bool) uint64 {
	var word uint64
	for i, flag := range flags {
		word |= Bits(*flag) << i
	}
	return word
}

// Unpack reverses Pack.
func Unpack(word uint64, flags ...*bool) {
	for i, flag := range flags {
		*flag = word&(1<<i) != 0
	}
}
