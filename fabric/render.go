package fabric

import (
	"math"
	"slices"
)

const indent = "  "

// AppendJSON appends the value as compact JSON.
func (v *Value) AppendJSON(dst []byte) []byte {
	dst = slices.Grow(dst, v.Size())
	emit := func(s string) { dst = append(dst, s...) }
	v.writeCompact(emit)
	return dst
}

// String returns the value as compact JSON.
func (v *Value) String() string {
	if v == nil {
		return "<absent>"
	}
	return string(v.AppendJSON(nil))
}

// MarshalJSON implements json.Marshaler.
func (v *Value) MarshalJSON() ([]byte, error) { return v.AppendJSON(nil), nil }

func (v *Value) brackets() (opening, closing string) {
	if v.kind == Array {
		return "[", "]"
	}
	return "{", "}"
}

func (v *Value) writeCompact(emit func(string)) {
	switch v.kind {
	case Null:
		emit("null")
	case Bool, Number:
		emit(v.text)
	case String:
		quote(v.text, emit)
	case Array, Object:
		opening, closing := v.brackets()
		emit(opening)
		for i := range v.members.chunks {
			if i > 0 {
				emit(",")
			}
			v.members.chunks[i].writeCompact(v.kind == Object, emit)
		}
		emit(closing)
	}
}

func (c *chunk) writeCompact(keyed bool, emit func(string)) {
	if c.packed != nil && len(c.packed.built) == 0 {
		c.packed.writeCompact(emit)
		return
	}
	for i := range c.len() {
		if i > 0 {
			emit(",")
		}
		m := c.at(i)
		if keyed {
			quote(m.key, emit)
			emit(":")
		}
		m.value.writeCompact(emit)
	}
}

// ViewSize returns the length of the value's view: JSON with a two-space
// indent and no final newline.
func (v *Value) ViewSize() int { return v.extent().indented }

// View returns the whole view.
func (v *Value) View() []byte { return v.ViewRange(0, math.MaxInt) }

// ViewRange returns up to length bytes of the view from offset on. It steps
// over what lies before, so a large view is never built whole.
func (v *Value) ViewRange(offset, length int) []byte {
	length = min(length, v.ViewSize()-offset)
	if length <= 0 {
		return nil
	}
	w := window{skip: offset, out: make([]byte, 0, length)}
	w.value(v, 0)
	return w.out
}

// window keeps the part of a view that follows skip bytes and fits in out.
type window struct {
	skip int
	out  []byte
}

func (w *window) emit(s string) {
	if w.skipped(len(s)) {
		return
	}
	s, w.skip = s[w.skip:], 0
	w.out = append(w.out, s[:min(len(s), cap(w.out)-len(w.out))]...)
}

func (w *window) skipped(size int) bool {
	if size > w.skip {
		return false
	}
	w.skip -= size
	return true
}

func (w *window) newline(level int) {
	w.emit("\n")
	const spaces = "                                                                "
	for left := level * len(indent); left > 0; left -= len(spaces) {
		w.emit(spaces[:min(left, len(spaces))])
	}
}

func (w *window) value(v *Value, level int) {
	if w.skipped(v.extent().viewSize(level)) {
		return
	}
	if v.Len() == 0 {
		v.writeCompact(w.emit)
		return
	}
	opening, closing := v.brackets()
	w.emit(opening)
	left := v.Len()
	for i := range v.members.chunks {
		c := &v.members.chunks[i]
		// The extent of the last chunk counts a comma that is not there.
		if left > c.len() && w.skipped(c.extent.viewSize(level)) {
			left -= c.len()
			continue
		}
		for offset := range c.len() {
			if len(w.out) == cap(w.out) {
				return
			}
			if size, known := c.packed.viewSize(offset, level); known && left > 1 && w.skipped(size) {
				left--
				continue
			}
			w.newline(level + 1)
			w.member(c, offset, v.kind == Object, level+1)
			left--
			if left > 0 {
				w.emit(",")
			}
		}
	}
	w.newline(level)
	w.emit(closing)
}

func (w *window) member(c *chunk, i int, keyed bool, level int) {
	if text, ok := c.packed.plainText(i); ok {
		w.compact(text, level)
		return
	}
	m := c.at(i)
	if keyed {
		quote(m.key, w.emit)
		w.emit(": ")
	}
	w.value(m.value, level)
}

// compact spaces out compact JSON, which is quicker than parsing it.
func (w *window) compact(text string, level int) {
	start := 0
	for i := 0; i < len(text); i++ {
		end := i + 1
		switch text[i] {
		case '"':
			i = closingQuote(text, i)
			continue
		case ':':
			w.emit(text[start:end])
			w.emit(" ")
			start = end
			continue
		case '[', '{':
			if text[end] == ']' || text[end] == '}' {
				i++
				continue
			}
			level++
		case ']', '}':
			end = i
			level--
		case ',':
		default:
			continue
		}
		w.emit(text[start:end])
		w.newline(level)
		start = end
	}
	w.emit(text[start:])
}
