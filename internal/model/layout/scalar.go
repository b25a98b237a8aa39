package layout

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

// scalar returns the value that text stands for in a file that held old, which
// may be nil.
func scalar(text string, old *fabric.Value, appended bool) *fabric.Value {
	if old != nil && text == old.Text() {
		return old
	}
	if !appended {
		text = cutOnlyNewline(text)
	}
	if old != nil && text == old.Text() {
		return old
	}
	typed := asLiteral(text)
	if typed == nil {
		return fabric.NewString(text)
	}
	if old != nil && old.Kind() == fabric.String {
		// A string such as "12345" stays one. Quotes still mean a string,
		// unless they were part of it already.
		if resembles := asLiteral(old.Text()); resembles != nil && (typed.Kind() != fabric.String || resembles.Kind() == fabric.String) {
			return fabric.NewString(text)
		}
	}
	return typed
}

// cutOnlyNewline drops a final LF or CRLF from text that has no other.
func cutOnlyNewline(text string) string {
	if text == "" || strings.IndexByte(text, '\n') != len(text)-1 {
		return text
	}
	return strings.TrimSuffix(text[:len(text)-1], "\r")
}

// asLiteral returns nil unless text is exactly a JSON scalar.
func asLiteral(text string) *fabric.Value {
	if text == "" || !strings.ContainsAny(text[:1], `"-0123456789tfn`) || strings.ContainsAny(text[len(text)-1:], " \t\r\n") {
		return nil
	}
	v, err := fabric.Parse([]byte(text))
	if err != nil {
		return nil
	}
	return v
}

func notText(kind fabric.Error, offset int) error {
	return fmt.Errorf("%w: the text is not UTF-8 at byte %d; cells hold text, binary data belongs in files/", kind, offset)
}

func checkText(text []byte) error {
	switch whole, ok := textenc.ValidPrefix(text); {
	case !ok:
		return notText(fabric.ErrInvalid, whole)
	case whole < len(text):
		return notText(fabric.ErrIncomplete, whole)
	}
	return nil
}

// decodeText reads a file that may start with a byte-order mark.
func decodeText(file []byte) (string, error) {
	c := Format{Encoded: true}.NewChecker(false)
	if err := cmp.Or(c.Feed(file), c.Finish()); err != nil {
		return "", err
	}
	text, _ := textenc.Decode(file)
	return string(text), nil
}

// Spelling records the details of the written bytes that were lost in parsing a scalar. With it, a
// temporary file can be renamed onto its target as the text it was given.
type Spelling struct {
	literal bool // in quotes, or the word null
	ending  fabric.LineEnding
}

// Tells reports whether the spelling holds information that the value lacks.
func (s Spelling) Tells(v *fabric.Value) bool { return s.literal || s.ending != v.LineEnding() }

// SpellingOf returns how text was written, given the value it became.
func SpellingOf(text []byte, became *fabric.Value) Spelling {
	var s Spelling
	if n := len(text); n > 0 && text[n-1] == '\n' && (n != len(became.Text()) || !strings.HasSuffix(became.Text(), "\n")) {
		s.ending = fabric.LF
		if n > 1 && text[n-2] == '\r' {
			s.ending = fabric.CRLF
		}
	}
	s.literal = len(text)-int(s.ending) != len(became.Text())
	return s
}

func (s Spelling) text(v *fabric.Value) []byte {
	text := []byte(v.Text())
	if s.literal {
		text = v.AppendJSON(nil)
	}
	return append(text, "\r\n"[2-s.ending:]...)
}

// line returns the text that an append follows: what the file shows, and its line break.
func (s Spelling) line(v *fabric.Value) string {
	s.literal = s.literal && v.Kind() == fabric.Null
	return string(s.text(v))
}
