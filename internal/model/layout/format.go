package layout

import (
	"bytes"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

// Format is what the bytes written to a file have to be.
type Format struct {
	// JSON is set for a view; any other file takes UTF-8 text.
	JSON bool
	// Depth is how deep the file lies in its cell.
	Depth int
	// Room is the length beyond which the bytes are sure not to fit.
	Room int
	// Closed is set for a view that nothing but spacing can be appended to.
	Closed bool
	// Payload is set for a handler: each document written is used up by one call.
	Payload bool
	// Indivisible is set where the start of the text could pass for all of it, and
	// the rest could not make up for that: in source, and in a payload of bare text.
	Indivisible bool
	// Encoded is set for text that is no value, and so may have a byte-order mark and be UTF-16.
	Encoded bool
}

// FormatOf returns the format of a file that is written, from the data already loaded.
func FormatOf(src Source, at Location) Format {
	f := Format{JSON: at.Role == View, Room: fabric.MaxCellSize, Payload: at.Role == Handler}
	if !at.Role.InCell() {
		pattern, _ := PatternAt(src, at)
		f.JSON = at.Role == Document && pattern.DocumentName() == jsonDocument || f.Payload && !takesBareText(pattern.Schema(Handler, at.Path[0]))
		f.Indivisible = at.Role == SourceFile || f.Payload && !f.JSON
		f.Encoded = !f.JSON
		if at.Role == SourceFile {
			f.Room = MaxSource
		}
		return f
	}
	cell, _ := src.Cell(at.Ref())
	stored := cell.Value.At(at.Path)
	f.Depth = len(at.Path)
	if stored == nil {
		return f // the commit checks the rest
	}
	if f.JSON {
		f.Closed = stored.Kind() != fabric.Number
	} else {
		// A final CRLF is not stored.
		f.Room = min(f.Room, f.Room-cell.Value.Size()+stored.Size()+len("\r\n"))
	}
	return f
}

// Checker validates a file's bytes as they are written.
type Checker struct {
	format    Format
	json      fabric.Checker
	unchecked bool
	encoded   *textenc.Decoder // text that may have a byte-order mark
	fault     error            // of that text
	offset    int              // text: bytes that are whole characters
	partial   []byte           // text: the start of the next character
}

// NewChecker returns a checker for a file's bytes from its start or, when
// appending, for the bytes that follow its content.
func (f Format) NewChecker(appending bool) *Checker {
	appending = appending && !f.Payload
	c := &Checker{format: f, json: fabric.NewChecker(f.Depth), unchecked: appending && f.JSON && !f.Closed}
	if f.Encoded && !appending {
		c.encoded = &textenc.Decoder{}
	}
	if appending && f.Closed {
		_ = c.json.Feed([]byte("{}")) // stands for any finished document
	}
	return c
}

// Feed fails once no further bytes could make the file valid.
func (c *Checker) Feed(p []byte) error {
	switch {
	case c.unchecked:
		return nil
	case c.format.JSON:
		return c.json.Feed(p)
	case c.encoded != nil:
		return c.feedEncoded(p)
	case len(c.partial) > 0:
		p = append(c.partial, p...)
	}
	whole, ok := textenc.ValidPrefix(p)
	c.offset += whole
	if !ok {
		c.partial = []byte{0xff} // never valid, so the fault stays
		return notText(fabric.ErrInvalid, c.offset)
	}
	c.partial = append([]byte(nil), p[whole:]...)
	return nil
}

func (c *Checker) feedEncoded(p []byte) error {
	text, ok := c.encoded.Decode(p)
	start := text[:min(len(text), max(2-c.offset, 0))] // where those encodings have a NUL
	c.offset += len(text)
	switch {
	case c.fault != nil:
	case !ok:
		c.fault = fmt.Errorf("%w: the text is not UTF-8 or UTF-16 at byte %d; save it as UTF-8", fabric.ErrInvalid, c.offset)
	case bytes.IndexByte(start, 0) >= 0:
		c.fault = fmt.Errorf("%w: NUL byte; UTF-16 needs a byte-order mark, and UTF-32 is not read", fabric.ErrInvalid)
	}
	return c.fault
}

// Finish fails if the bytes so far cannot be all of the file.
func (c *Checker) Finish() error {
	switch {
	case c.unchecked:
		return nil
	case c.format.JSON:
		return c.json.Finish()
	case c.fault != nil:
		return c.fault
	case len(c.partial) > 0 || c.encoded != nil && c.encoded.Pending():
		return notText(fabric.ErrIncomplete, c.offset)
	}
	return nil
}
