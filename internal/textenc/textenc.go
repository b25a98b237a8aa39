// Package textenc reads text as people save it: UTF-8, or UTF-16 behind a byte-order mark.
package textenc

import (
	"bytes"
	"encoding/binary"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	markUTF8    = "\xEF\xBB\xBF"
	markUTF16LE = "\xFF\xFE"
	markUTF16BE = "\xFE\xFF"
)

// Decoder turns a stream that may start with a byte-order mark into whole
// UTF-8 characters.
type Decoder struct {
	started bool
	utf16   binary.ByteOrder // nil for UTF-8
	partial []byte           // the start of a character or mark
}

// Decode returns the characters that p completes. At invalid text it returns
// those before it, and false.
func (d *Decoder) Decode(p []byte) ([]byte, bool) {
	if len(d.partial) > 0 {
		p, d.partial = append(d.partial, p...), nil
	}
	if !d.started {
		p, d.started = d.dropMark(p)
		if !d.started {
			d.partial = bytes.Clone(p)
			return nil, true
		}
	}
	if d.utf16 != nil {
		return d.fromUTF16(p)
	}
	whole, ok := ValidPrefix(p)
	if ok {
		d.partial = bytes.Clone(p[whole:])
	}
	return p[:whole], ok
}

// Pending reports whether the stream so far ends inside a character.
func (d *Decoder) Pending() bool { return len(d.partial) > 0 }

// dropMark reports false while p could still become a mark.
func (d *Decoder) dropMark(p []byte) ([]byte, bool) {
	for _, mark := range [...]string{markUTF8, markUTF16LE, markUTF16BE} {
		if len(p) < len(mark) && string(p) == mark[:len(p)] {
			return p, false
		}
		if rest, found := bytes.CutPrefix(p, []byte(mark)); found {
			switch mark {
			case markUTF16LE:
				d.utf16 = binary.LittleEndian
			case markUTF16BE:
				d.utf16 = binary.BigEndian
			}
			return rest, true
		}
	}
	return p, true
}

func (d *Decoder) fromUTF16(p []byte) ([]byte, bool) {
	out := make([]byte, 0, len(p)/2)
	for len(p) >= 2 {
		r, width := rune(d.utf16.Uint16(p)), 2
		if utf16.IsSurrogate(r) {
			if len(p) < 4 {
				break
			}
			if r, width = utf16.DecodeRune(r, rune(d.utf16.Uint16(p[2:]))), 4; r == utf8.RuneError {
				return out, false
			}
		}
		out, p = utf8.AppendRune(out, r), p[width:]
	}
	d.partial = bytes.Clone(p)
	return out, true
}

// ValidPrefix returns how many bytes of p are whole UTF-8 characters, and
// whether more bytes could make the rest one.
func ValidPrefix(p []byte) (whole int, ok bool) {
	whole = len(p)
	for i := len(p) - 1; i >= max(0, len(p)-utf8.UTFMax+1); i-- {
		if utf8.RuneStart(p[i]) {
			if !utf8.FullRune(p[i:]) {
				whole = i
			}
			break
		}
	}
	if utf8.Valid(p[:whole]) {
		return whole, true
	}
	for whole = 0; ; {
		r, width := utf8.DecodeRune(p[whole:])
		if r == utf8.RuneError && width <= 1 {
			return whole, false
		}
		whole += width
	}
}

// Decode returns a text file as UTF-8 without a byte-order mark, and false if
// it is neither UTF-8 nor UTF-16 behind one.
func Decode(file []byte) ([]byte, bool) {
	var d Decoder
	text, ok := d.Decode(file)
	return text, ok && !d.Pending()
}
