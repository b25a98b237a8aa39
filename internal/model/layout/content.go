package layout

import (
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Content is one revision of a file.
type Content struct {
	value *fabric.Value
	text  string
}

// TextContent returns content that holds text as it is.
func TextContent(text string) Content { return Content{text: text} }

func viewContent(v *fabric.Value) Content { return Content{value: v} }

func contentOf(role Role, v *fabric.Value) Content {
	if role == View {
		return viewContent(v)
	}
	return TextContent(v.Text())
}

// Value returns the JSON that the content shows, or nil if it is bare text.
func (c Content) Value() *fabric.Value { return c.value }

// Size returns the length in bytes.
func (c Content) Size() int {
	if c.value != nil {
		return c.value.ViewSize()
	}
	return len(c.text)
}

// Range returns up to length bytes from offset on, in a new slice.
func (c Content) Range(offset, length int) []byte {
	if c.value != nil {
		return c.value.ViewRange(offset, length)
	}
	rest := c.text[min(offset, len(c.text)):]
	return []byte(rest[:min(length, len(rest))])
}

// Extends reports whether c is the text of earlier, and more.
func (c Content) Extends(earlier Content) bool {
	return c.value == nil && earlier.value == nil && strings.HasPrefix(c.text, earlier.text)
}

// Bytes returns all of the content, in a new slice.
func (c Content) Bytes() []byte { return c.Range(0, c.Size()) }
