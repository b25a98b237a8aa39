package fabric

import (
	"iter"
	"strconv"
	"time"
)

// Kind is the JSON type of a Value.
type Kind uint8

// The JSON types.
const (
	Null Kind = iota
	Bool
	Number
	String
	Array
	Object
)

func (k Kind) String() string {
	return [...]string{"null", "boolean", "number", "string", "array", "object"}[k]
}

// Value is an immutable JSON value that keeps key order and the spelling of
// numbers. Revisions share what did not change, so any goroutine may hold one
// as a snapshot. The small parts of a large value are made when they are asked
// for, so compare values with Equal, not by address.
type Value struct {
	text    string   // scalars: bare text, empty for null
	members *members // objects and arrays
	changed int64    // Unix nanoseconds of the last patch at or below this value
	size    int32    // scalars: length as JSON
	kind    Kind
	ending  LineEnding
}

// LineEnding is the line break that a scalar's file was written with, and that
// is no part of the value. An append to the file follows it.
type LineEnding uint8

// The endings, each of which is its length.
const (
	NoEnding LineEnding = iota
	LF
	CRLF
)

// LineEnding returns a scalar's line ending. Stores keep it where they can, and Equal ignores it.
func (v *Value) LineEnding() LineEnding { return v.ending }

// WithLineEnding returns the scalar with another line ending.
func (v *Value) WithLineEnding(ending LineEnding) *Value {
	ended := *v
	ended.ending = min(ending, CRLF)
	return &ended
}

// Member is a key of an object, with its value.
type Member struct {
	Key   string
	Value *Value
}

// NewNull returns null.
func NewNull() *Value { return &Value{kind: Null, size: 4} }

// NewString returns a string value.
func NewString(s string) *Value {
	return &Value{kind: String, text: s, size: int32(quotedSize(s))}
}

// NewBool returns true or false.
func NewBool(b bool) *Value { return literal(Bool, strconv.FormatBool(b)) }

func literal(kind Kind, text string) *Value {
	return &Value{kind: kind, text: text, size: int32(len(text))}
}

// NewObject returns an object. Of duplicate keys the last value wins.
func NewObject(fields ...Member) *Value {
	list := make([]member, len(fields))
	for i, f := range fields {
		list[i] = member{key: f.Key, value: f.Value}
	}
	return &Value{kind: Object, members: newMembers(list, true)}
}

// NewArray returns an array.
func NewArray(elements ...*Value) *Value {
	list := make([]member, len(elements))
	for i, e := range elements {
		list[i].value = e
	}
	return &Value{kind: Array, members: newMembers(list, false)}
}

// Kind returns the JSON type.
func (v *Value) Kind() Kind { return v.kind }

// IsContainer reports whether v is an object or an array.
func (v *Value) IsContainer() bool { return v.members != nil }

// Text returns a scalar without quotes or escapes. It is empty for null and
// for containers.
func (v *Value) Text() string { return v.text }

// Len returns the number of keys or elements.
func (v *Value) Len() int {
	if v == nil || v.members == nil {
		return 0
	}
	return v.members.count
}

// Get returns the child under key, which for an array is a decimal index. It
// returns nil if there is none, or if v is nil.
func (v *Value) Get(key string) *Value {
	if v == nil || v.members == nil {
		return nil
	}
	if at, ok := v.members.find(key); ok {
		return v.members.at(at).value
	}
	return nil
}

// At returns the value that path leads to, or nil.
func (v *Value) At(path Path) *Value {
	for _, key := range path {
		v = v.Get(key)
	}
	return v
}

// Member returns the child at a position below Len.
func (v *Value) Member(i int) Member {
	m := v.members.at(v.members.locate(i))
	if v.kind == Array {
		return Member{strconv.Itoa(i), m.value}
	}
	return Member{m.key, m.value}
}

// All yields the children in order. The keys of an array are its indices.
func (v *Value) All() iter.Seq2[string, *Value] {
	return func(yield func(string, *Value) bool) {
		if v == nil || v.members == nil {
			return
		}
		for i, m := range v.members.all() {
			key := m.key
			if v.kind == Array {
				key = strconv.Itoa(i)
			}
			if !yield(key, m.value) {
				return
			}
		}
	}
}

// Equal reports whether both values have the same JSON text.
func (v *Value) Equal(other *Value) bool {
	switch {
	case v == other:
		return true
	case v == nil || other == nil:
		return false
	case v.kind != other.kind || v.text != other.text || !v.extent().sameText(other.extent()) || v.Len() != other.Len():
		return false
	case v.members == nil:
		return true
	}
	return v.members.equal(other.members)
}

// Size returns the length of the value as compact JSON.
func (v *Value) Size() int { return v.extent().compact }

// Footprint estimates the bytes of memory that the value holds.
func (v *Value) Footprint() int {
	e := v.extent()
	return e.compact + e.overhead
}

// ModTime returns when the value that path leads to last changed.
func (v *Value) ModTime(path Path) time.Time {
	var latest int64
	for _, key := range path {
		child := v.Get(key)
		if child == nil {
			break
		}
		latest, v = max(latest, v.members.floor), child
	}
	return time.Unix(0, max(latest, v.changed))
}

// withModTime returns v as if all of it had been written at the given time.
func (v *Value) withModTime(at int64) *Value {
	fresh := *v
	fresh.changed = at
	if v.members != nil {
		inner := *v.members
		inner.floor = at
		fresh.members = &inner
	}
	return &fresh
}
