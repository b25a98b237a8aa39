package layout

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	viewSuffix = ".json"
	emptyName  = "%_empty"
	// MaxName is the longest name that a listing holds.
	MaxName = 255
	// A short name is the start of the escaped key, shortMark, and a digest.
	shortMark   = "%~"
	shortPrefix = 200
	shortDigest = 24
)

// Escape returns the file name of a space, piece or entity.
func Escape(name string) string {
	switch {
	case name == "":
		return emptyName
	case name == "..":
		return "%2E%2E"
	case name[0] != '.' && !strings.ContainsAny(name, "/\x00%:"):
		return name
	}
	var b strings.Builder
	for i := range len(name) {
		if c := name[i]; c == '/' || c == 0 || c == '%' || c == ':' || (c == '.' && i == 0) {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// Unescape reverses Escape. Whatever is not one of its escapes stands for
// itself, so that names such as ".tmp" and "12:30" work as typed.
func Unescape(name string) string {
	if name == emptyName {
		return ""
	}
	if !strings.Contains(name, "%") {
		return name
	}
	return strings.NewReplacer("%2F", "/", "%00", "\x00", "%25", "%", "%3A", ":", "%2E", ".").Replace(name)
}

// KeyName returns the file name of an object's key.
func KeyName(key string) string {
	name := Escape(key)
	if stem, found := strings.CutSuffix(name, viewSuffix); found {
		name = stem + "%2Ejson"
	}
	if len(name)+len(viewSuffix) <= MaxName {
		return name
	}
	digest := sha256.Sum256([]byte(key))
	return strings.ToValidUTF8(name[:shortPrefix], "") + shortMark + hex.EncodeToString(digest[:])[:shortDigest]
}

func isShortName(name string) bool {
	mark := len(name) - shortDigest - len(shortMark)
	return mark > 0 && strings.HasPrefix(name[mark:], shortMark)
}

// parseName splits a file name in container into its key and its role.
func parseName(container *fabric.Value, name string) Step {
	role := Value
	if stem, found := strings.CutSuffix(name, viewSuffix); found && stem != "" {
		name, role = stem, View
	}
	if isShortName(name) {
		for key := range container.All() {
			if len(key) > MaxName/4 && KeyName(key) == name { // escaping at most triples a key
				return Step{role, key}
			}
		}
	}
	return Step{role, Unescape(name)}
}

// KeyOf returns the key that a name stands for in a directory not yet there.
func KeyOf(name string) string { return parseName(nil, name).Key }

// CheckName refuses a name for a new space or piece that could not be listed.
func CheckName(name string) error {
	switch {
	case name == "" || !utf8.ValidString(name):
		return fmt.Errorf("%w: a name must be UTF-8 text and not empty", fabric.ErrInvalid)
	case name == pieceListName:
		return fmt.Errorf("%w: the name %s is taken by a generated file", fabric.ErrInvalid, name)
	case len(Escape(name)) > MaxName:
		return fmt.Errorf("%w: at most %d bytes fit", fabric.ErrNameTooLong, MaxName)
	}
	return nil
}

// IsEditorProbe recognises the two files that vim tries to create beside the
// one it edits. Refused, it keeps its binary swap file elsewhere and saves in
// place, where otherwise it would remove the key and add it again.
func IsEditorProbe(name string, exclusive bool) bool {
	if !exclusive {
		return false
	}
	swap := len(name) - len(".swp")
	return name == "4913" || (swap > 0 && name[0] == '.' && strings.HasPrefix(name[swap:], ".sw"))
}
