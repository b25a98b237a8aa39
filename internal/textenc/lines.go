package textenc

import "strings"

// FirstLineEnd returns the LF, CRLF or CR that ends the first line, or nothing.
func FirstLineEnd(text string) string {
	switch i := strings.IndexAny(text, "\r\n"); {
	case i < 0:
		return ""
	case strings.HasPrefix(text[i:], "\r\n"):
		return "\r\n"
	default:
		return text[i : i+1]
	}
}

// WithLF turns every CRLF and CR into LF.
func WithLF(text string) string { return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text) }
