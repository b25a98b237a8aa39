package promisewire

import (
	"encoding/binary"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
)

const lengthSize = 4

// Error is a breach of the protocol.
type Error string

func (e Error) Error() string { return string(e) }

// ErrMalformed is a frame that cannot be read. The connection is of no use after it.
const ErrMalformed Error = "the frame is malformed"

// codec writes fields to its buffer or reads them from it, so that each frame lists its fields once.
type codec struct {
	buffer          []byte
	reading, failed bool
}

func (c *codec) number(fields ...*uint64) {
	for _, field := range fields {
		if !c.reading {
			c.buffer = binary.AppendUvarint(c.buffer, *field)
		} else if n, width := binary.Uvarint(c.buffer); width > 0 {
			*field, c.buffer = n, c.buffer[width:]
		} else {
			c.failed = true
		}
	}
}

func (c *codec) signed(fields ...*int64) {
	for _, field := range fields {
		bits := uint64(*field)
		c.number(&bits)
		if c.reading {
			*field = int64(bits)
		}
	}
}

// length never reads one that is more than the bytes left.
func (c *codec) length(have, limit int) int {
	n := uint64(have)
	c.number(&n)
	if n > uint64(limit) || c.reading && n > uint64(len(c.buffer)) {
		c.failed = true
	}
	if c.failed {
		return 0
	}
	return int(n)
}

func (c *codec) bytes(field *[]byte, limit int) {
	if n := c.length(len(*field), limit); !c.reading {
		c.buffer = append(c.buffer, *field...)
	} else if n > 0 {
		*field, c.buffer = c.buffer[:n:n], c.buffer[n:]
	}
}

func (c *codec) text(field *string, limit int) {
	if n := c.length(len(*field), limit); c.reading {
		*field, c.buffer = string(c.buffer[:n]), c.buffer[n:]
	} else {
		c.buffer = append(c.buffer, *field...)
	}
}

func list[Item any](c *codec, items *[]Item, fields func(*Item)) {
	for i := range c.length(len(*items), MaxFrame) {
		if c.failed {
			return
		} else if c.reading {
			*items = append(*items, *new(Item))
		}
		fields(&(*items)[i])
	}
}

// Write sends a frame in one write.
func Write(w io.Writer, f Frame) error {
	kind := slices.IndexFunc(blanks(), func(blank Frame) bool { return reflect.TypeOf(blank) == reflect.TypeOf(f) })
	c := &codec{buffer: append(make([]byte, lengthSize, 128), byte(kind))}
	f.fields(c)
	if c.failed || len(c.buffer)-lengthSize > MaxFrame {
		return fmt.Errorf("%w: it is too long", ErrMalformed)
	}
	binary.BigEndian.PutUint32(c.buffer, uint32(len(c.buffer)-lengthSize))
	_, err := w.Write(c.buffer)
	return err
}

// Read returns the next frame.
func Read(r io.Reader) (Frame, error) {
	var head [lengthSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(head[:])
	if length == 0 || length > MaxFrame {
		return nil, fmt.Errorf("%w: it claims %d bytes", ErrMalformed, length)
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, err
	}
	kinds := blanks()
	if int(body[0]) >= len(kinds) {
		return nil, fmt.Errorf("%w: its kind is unknown", ErrMalformed)
	}
	frame, c := kinds[body[0]], &codec{buffer: body[1:], reading: true}
	frame.fields(c)
	if c.failed || len(c.buffer) > 0 {
		return nil, ErrMalformed
	}
	return frame, nil
}

// Clip shortens a description to MaxText.
func Clip(text string) string {
	if len(text) <= MaxText {
		return text
	}
	return strings.ToValidUTF8(text[:MaxText-len("…")], "") + "…"
}
