package fabric

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON allows an escaped surrogate without its partner, which UTF-8 cannot
// hold. Strings keep one as its three-byte pattern (WTF-8), and quoting turns
// it back into the escape, so it survives.

const (
	escapable = "\"\\\b\f\n\r\t/"
	escapedAs = `"\bfnrt/`
)

// escapeAt returns the escape that s starts with and the bytes it stands for,
// or zero bytes.
func escapeAt(s string) (string, int) {
	c := s[0]
	if c == 0xED {
		if len(s) < 3 || s[1] < 0xA0 {
			return "", 0
		}
		return fmt.Sprintf(`\u%04x`, 0xD000|rune(s[1]&0x3F)<<6|rune(s[2]&0x3F)), 3
	}
	const short = `\"\\\b\f\n\r\t`
	if i := strings.IndexByte(escapable, c); i >= 0 {
		return short[2*i : 2*i+2], 1
	}
	return fmt.Sprintf(`\u%04x`, c), 1
}

// quote passes s to emit, in pieces, as a JSON string.
func quote(s string, emit func(string)) {
	emit(`"`)
	start := 0
	for i := 0; i < len(s); i++ {
		if c := s[i]; c >= ' ' && c != '"' && c != '\\' && c != 0xED {
			continue
		}
		if escape, width := escapeAt(s[i:]); width > 0 {
			emit(s[start:i])
			emit(escape)
			start = i + width
			i = start - 1
		}
	}
	emit(s[start:])
	emit(`"`)
}

func quotedSize(s string) int {
	size := 0
	quote(s, func(piece string) { size += len(piece) })
	return size
}

// unescape decodes the inside of a valid JSON string.
func unescape(s string) string {
	out := make([]byte, 0, len(s))
	for {
		plain, rest, found := strings.Cut(s, `\`)
		out = append(out, plain...)
		if !found {
			return string(out)
		}
		if rest[0] != 'u' {
			out, s = append(out, escapable[strings.IndexByte(escapedAs, rest[0])]), rest[1:]
			continue
		}
		r := hexRune(rest[1:5])
		s = rest[5:]
		if strings.HasPrefix(s, `\u`) {
			if pair := utf16.DecodeRune(r, hexRune(s[2:6])); pair != utf8.RuneError {
				r, s = pair, s[6:]
			}
		}
		if utf16.IsSurrogate(r) {
			out = append(out, 0xED, 0x80|byte(r>>6)&0x3F, 0x80|byte(r)&0x3F)
		} else {
			out = utf8.AppendRune(out, r)
		}
	}
}

func hexRune(digits string) rune {
	n, _ := strconv.ParseUint(digits, 16, 16) // the checker has seen four hex digits
	return rune(n)
}
