package ledger

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
	"time"
	"unsafe"
)

// codec copies values of one type to and from bytes. It is a flat list of
// offsets, worked out once, since records are saved on the path of every request.
type codec struct {
	of     reflect.Type
	fields []field
	// names lists the fields with their types.
	names []string
}

type fieldKind uint8

const (
	// plainField is bytes without pointers, which are copied as they are.
	plainField fieldKind = iota
	stringField
	timeField
	sliceField
)

type field struct {
	kind         fieldKind
	offset, size uintptr
	element      *codec
}

const (
	lengthSize = 4
	timeSize   = 12
)

func newCodec(of reflect.Type) *codec {
	c := &codec{of: of}
	c.add("", of, 0)
	return c
}

func (c *codec) String() string { return strings.Join(c.names, ", ") }

func (c *codec) add(name string, t reflect.Type, at uintptr) {
	f, description := field{offset: at}, t.Kind().String()
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[Row]():
		return
	case t == reflect.TypeFor[time.Time]():
		f.kind, description = timeField, "time"
	case kind == reflect.Struct:
		for member := range t.Fields() {
			if member.Tag.Get("ledger") != "-" {
				c.add(member.Name, member.Type, at+member.Offset)
			}
		}
		return
	case kind == reflect.String:
		f.kind = stringField
	case kind == reflect.Slice:
		f.kind, f.element = sliceField, newCodec(t.Elem())
		description = "[" + f.element.String() + "]"
	case isPlain(t):
		f.size = t.Size()
	default:
		panic(fmt.Sprintf("ledger: %s has the field %s of type %s, which cannot be kept", c.of, name, t))
	}
	c.names = append(c.names, strings.TrimSpace(name+" "+description))
	if last := len(c.fields) - 1; last >= 0 && f.kind == plainField && c.fields[last].kind == plainField && c.fields[last].offset+c.fields[last].size == at {
		c.fields[last].size += f.size
		return
	}
	c.fields = append(c.fields, f)
}

func isPlain(t reflect.Type) bool {
	if t.Kind() == reflect.Array {
		return isPlain(t.Elem())
	}
	return t.Kind() >= reflect.Bool && t.Kind() <= reflect.Uint64
}

// isDense reports whether a slice of the type can be copied in one piece.
func (c *codec) isDense() bool {
	return len(c.fields) == 1 && c.fields[0].kind == plainField && c.fields[0].size == c.of.Size()
}

// elements returns the start and the length of the slice that p points to, whatever its type.
func elements(p unsafe.Pointer) (unsafe.Pointer, int) {
	slice := *(*[]struct{})(p)
	return unsafe.Pointer(unsafe.SliceData(slice)), len(slice)
}

func (c *codec) element(first unsafe.Pointer, i int) unsafe.Pointer {
	return unsafe.Add(first, uintptr(i)*c.of.Size())
}

func (c *codec) size(value unsafe.Pointer) (size int) {
	for _, f := range c.fields {
		switch p := unsafe.Add(value, f.offset); f.kind {
		case plainField:
			size += int(f.size)
		case stringField:
			size += lengthSize + len(*(*string)(p))
		case timeField:
			size += timeSize
		case sliceField:
			size += lengthSize + f.element.sizeOfAll(elements(p))
		}
	}
	return size
}

func (c *codec) sizeOfAll(first unsafe.Pointer, count int) (size int) {
	if c.isDense() {
		return count * int(c.of.Size())
	}
	for i := range count {
		size += c.size(c.element(first, i))
	}
	return size
}

// encode fills the start of out, and returns the rest.
func (c *codec) encode(out []byte, value unsafe.Pointer) []byte {
	for _, f := range c.fields {
		switch p := unsafe.Add(value, f.offset); f.kind {
		case plainField:
			out = out[copy(out, unsafe.Slice((*byte)(p), f.size)):]
		case stringField:
			binary.NativeEndian.PutUint32(out, uint32(len(*(*string)(p))))
			out = out[lengthSize+copy(out[lengthSize:], *(*string)(p)):]
		case timeField:
			binary.NativeEndian.PutUint64(out, uint64((*time.Time)(p).Unix()))
			binary.NativeEndian.PutUint32(out[wordSize:], uint32((*time.Time)(p).Nanosecond()))
			out = out[timeSize:]
		case sliceField:
			first, count := elements(p)
			binary.NativeEndian.PutUint32(out, uint32(count))
			out = f.element.encodeAll(out[lengthSize:], first, count)
		}
	}
	return out
}

func (c *codec) encodeAll(out []byte, first unsafe.Pointer, count int) []byte {
	if c.isDense() {
		return out[copy(out, unsafe.Slice((*byte)(first), count*int(c.of.Size()))):]
	}
	for i := range count {
		out = c.encode(out, c.element(first, i))
	}
	return out
}

// decode reads from the start of in, and returns the rest.
func (c *codec) decode(in []byte, value unsafe.Pointer) []byte {
	for _, f := range c.fields {
		switch p := unsafe.Add(value, f.offset); f.kind {
		case plainField:
			in = in[copy(unsafe.Slice((*byte)(p), f.size), in):]
		case stringField:
			end := lengthSize + int(binary.NativeEndian.Uint32(in))
			*(*string)(p), in = string(in[lengthSize:end]), in[end:]
		case timeField:
			if t := time.Unix(int64(binary.NativeEndian.Uint64(in)), int64(binary.NativeEndian.Uint32(in[wordSize:]))); !t.IsZero() {
				*(*time.Time)(p) = t
			}
			in = in[timeSize:]
		case sliceField:
			in = f.element.decodeAll(in[lengthSize:], p, int(binary.NativeEndian.Uint32(in)))
		}
	}
	return in
}

func (c *codec) decodeAll(in []byte, slice unsafe.Pointer, count int) []byte {
	if count == 0 {
		return in
	}
	made := reflect.MakeSlice(reflect.SliceOf(c.of), count, count)
	reflect.NewAt(made.Type(), slice).Elem().Set(made)
	if c.isDense() {
		return in[copy(unsafe.Slice((*byte)(made.UnsafePointer()), count*int(c.of.Size())), in):]
	}
	for i := range count {
		in = c.decode(in, c.element(made.UnsafePointer(), i))
	}
	return in
}
