package fabric

import (
	"slices"
	"strconv"
	"strings"
)

// Path leads from the root of a cell to a value. Array indices are decimal.
type Path []string

// Child returns a new path, one key longer.
func (p Path) Child(key string) Path { return append(slices.Clip(p), key) }

// Parent returns the path without its last key.
func (p Path) Parent() Path { return p[:len(p)-1] }

// Last returns the last key.
func (p Path) Last() string { return p[len(p)-1] }

// HasPrefix reports whether p is prefix or lies below it.
func (p Path) HasPrefix(prefix Path) bool {
	return len(p) >= len(prefix) && slices.Equal(p[:len(prefix)], prefix)
}

// Pointer returns the path as a JSON Pointer (RFC 6901).
func (p Path) Pointer() string {
	var b strings.Builder
	for _, key := range p {
		b.WriteByte('/')
		b.WriteString(strings.ReplaceAll(strings.ReplaceAll(key, "~", "~0"), "/", "~1"))
	}
	return b.String()
}

// ParsePointer reverses Pointer.
func ParsePointer(pointer string) Path {
	path := strings.Split(pointer, "/")[1:]
	for i, key := range path {
		path[i] = strings.ReplaceAll(strings.ReplaceAll(key, "~1", "/"), "~0", "~")
	}
	return path
}

// ParseIndex reads an array index, which has no sign and no leading zero.
func ParseIndex(key string) (int, bool) {
	if key == "" || !isDigit(key[0]) || (key[0] == '0' && len(key) > 1) {
		return 0, false
	}
	i, err := strconv.Atoi(key)
	return i, err == nil
}
