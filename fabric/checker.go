package fabric

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"github.com/fabricfs/fabricfs/internal/textenc"
)

// SyntaxError locates an error in a JSON text. It wraps ErrInvalid,
// ErrIncomplete or ErrTooLarge.
type SyntaxError struct {
	Line, Column int
	Reason       string
	Kind         Error
}

func (e *SyntaxError) Error() string {
	return fmt.Sprintf("bad JSON at line %d, column %d: %s", e.Line, e.Column, e.Reason)
}

func (e *SyntaxError) Unwrap() error { return e.Kind }

// Checker validates a JSON file as it arrives, in constant memory, and fails at
// the first byte that no document can contain. The zero value is ready.
type Checker struct {
	text         textenc.Decoder
	syntax       syntax
	line, column int // from zero
	err          error
}

// NewChecker returns a Checker for a document that will lie this many levels
// deep in its cell.
func NewChecker(depth int) Checker { return Checker{syntax: syntax{outside: depth}} }

// Feed checks the next bytes. After an error every call returns that error.
func (c *Checker) Feed(p []byte) error {
	c.feed(p)
	return c.err
}

// feed returns the UTF-8 text that p completes.
func (c *Checker) feed(p []byte) []byte {
	if c.err != nil {
		return nil
	}
	text, decoded := c.text.Decode(p)
	accepted, reason := c.syntax.scan(text)
	c.advance(text[:accepted])
	switch {
	case reason == reasonTooDeep:
		c.err = c.syntaxError(ErrTooLarge, reason)
	case reason != "" && text[accepted] == 0:
		c.err = c.syntaxError(ErrInvalid, "NUL byte; UTF-16 needs a byte-order mark, and UTF-32 is not read")
	case reason != "":
		c.err = c.syntaxError(ErrInvalid, reason)
	case !decoded:
		c.err = c.syntaxError(ErrInvalid, "the text is not UTF-8 or UTF-16; save it as UTF-8")
	}
	return text
}

// Finish reports whether the bytes so far are one whole document. More may be
// fed afterwards.
func (c *Checker) Finish() error {
	switch {
	case c.err != nil:
		return c.err
	case c.syntax.empty() && !c.text.Pending():
		return c.syntaxError(ErrIncomplete, "the document is empty")
	case !c.syntax.complete() || c.text.Pending():
		return c.syntaxError(ErrIncomplete, "the document ends too early")
	}
	return nil
}

func (c *Checker) advance(text []byte) {
	if last := bytes.LastIndexByte(text, '\n'); last >= 0 {
		c.line += bytes.Count(text, []byte("\n"))
		c.column, text = 0, text[last+1:]
	}
	c.column += utf8.RuneCount(text)
}

func (c *Checker) syntaxError(kind Error, reason string) error {
	return &SyntaxError{Line: c.line + 1, Column: c.column + 1, Reason: reason, Kind: kind}
}
