package fabric

import (
	"encoding/binary"
	"fmt"
)

// MarshalSnapshot encodes a value for a store: compact JSON, and beside it the
// modification times, which JSON has no place for.
//
// The times are a tree of varints. Each value has its change time; a container
// adds its floor and, for each child changed since the floor, one more than the
// child's position followed by the child's tree, and then a zero. A scalar
// is listed once more for each byte of its LineEnding.
func (v *Value) MarshalSnapshot() (text, times []byte) {
	return v.AppendJSON(nil), v.appendTimes(nil, 0)
}

func (v *Value) appendTimes(dst []byte, floor int64) []byte {
	dst = binary.AppendVarint(dst, v.changed)
	if v.members == nil {
		return dst
	}
	dst = binary.AppendVarint(dst, v.members.floor)
	floor = max(floor, v.members.floor)
	add := func(i int, child *Value) {
		if child.changed <= floor && child.ending == NoEnding {
			return
		}
		for range 1 + child.ending {
			dst = child.appendTimes(binary.AppendVarint(dst, int64(i+1)), floor)
		}
	}
	for _, c := range v.members.chunks {
		for offset, m := range c.list {
			add(c.before+offset, m.value)
		}
		if c.packed != nil {
			for _, b := range c.packed.built { // text has no times
				add(c.before+b.offset, b.value)
			}
		}
	}
	return binary.AppendVarint(dst, 0)
}

// UnmarshalSnapshot reverses MarshalSnapshot.
func UnmarshalSnapshot(text, times []byte) (*Value, error) {
	v, err := Parse(text)
	if err != nil {
		return nil, err
	}
	r := timesReader{rest: times}
	r.restore(v)
	if r.damaged || len(r.rest) > 0 {
		return nil, fmt.Errorf("%w: the modification times do not fit the value", ErrInvalid)
	}
	return v, nil
}

type timesReader struct {
	rest    []byte
	damaged bool
}

func (r *timesReader) next() int64 {
	n, width := binary.Varint(r.rest)
	if width <= 0 {
		r.damaged = true
		return 0
	}
	r.rest = r.rest[width:]
	return n
}

// restore writes into v, which nobody shares yet.
func (r *timesReader) restore(v *Value) {
	v.changed = r.next()
	if v.members == nil {
		return
	}
	v.members.floor = r.next()
	for previous, child := int64(0), r.next(); child != 0; previous, child = child, r.next() {
		if child < 0 || child > int64(v.Len()) {
			r.damaged = true
			return
		}
		at := v.members.locate(int(child - 1))
		value := v.members.at(at).value
		if run := v.members.chunks[at.chunk].packed; run != nil {
			run.put(at.offset, value)
		}
		if child == previous {
			value.ending = min(value.ending+1, CRLF)
		}
		r.restore(value)
	}
}
