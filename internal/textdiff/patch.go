package textdiff

import (
	"bytes"
	"compress/zlib"
	"crypto/sha1"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// The modes that git knows.
const (
	Regular    = 0o100644
	Executable = 0o100755
	Symlink    = 0o120000
)

// File is one side of a patch. Its Mode is zero if it is absent.
type File struct {
	Mode    uint32
	Content []byte
	// Omitted is set if the content is not at hand. The patch then only says that it differs.
	Omitted bool
}

const contextLines = 3

// Patch returns what makes one file of another, for git apply. It is empty if git sees no difference.
func Patch(path string, from, to File) []byte {
	if from.Mode != 0 && to.Mode != 0 && (from.Mode == Symlink) != (to.Mode == Symlink) {
		return append(Patch(path, from, File{}), Patch(path, File{}, to)...)
	}
	same := bytes.Equal(from.Content, to.Content) && !from.Omitted && !to.Omitted
	if same && from.Mode == to.Mode {
		return nil
	}
	a, b := quote("a/"+path), quote("b/"+path)
	patch := fmt.Appendf(nil, "diff --git %s %s\n", a, b)
	switch {
	case from.Mode == 0:
		patch, a = fmt.Appendf(patch, "new file mode %o\n", to.Mode), "/dev/null"
	case to.Mode == 0:
		patch, b = fmt.Appendf(patch, "deleted file mode %o\n", from.Mode), "/dev/null"
	case from.Mode != to.Mode:
		patch = fmt.Appendf(patch, "old mode %o\nnew mode %o\n", from.Mode, to.Mode)
	}
	switch {
	case same:
		return patch
	case from.Omitted || to.Omitted:
		return fmt.Appendf(patch, "Binary files %s and %s differ\n", a, b)
	}
	patch = fmt.Appendf(patch, "index %x..%x", from.blobID(), to.blobID())
	if from.Mode == to.Mode {
		patch = fmt.Appendf(patch, " %o", to.Mode)
	}
	if !IsText(from.Content) || !IsText(to.Content) {
		return appendLiteral(append(patch, "\nGIT binary patch\n"...), to.Content)
	}
	return appendHunks(fmt.Appendf(patch, "\n--- %s\n+++ %s\n", label(a), label(b)), splitLines(from.Content), splitLines(to.Content))
}

func (f File) blobID() (id [sha1.Size]byte) {
	if f.Mode == 0 {
		return id
	}
	return sha1.Sum(append(fmt.Appendf(nil, "blob %d\x00", len(f.Content)), f.Content...))
}

// label ends a name that has spaces, which patch(1) would cut short.
func label(name string) string {
	if strings.Contains(name, " ") {
		return name + "\t"
	}
	return name
}

// quote writes a path as a C string with octal escapes, if it has more than plain ASCII.
func quote(path string) string {
	var quoted []byte
	for _, c := range []byte(path) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted = fmt.Appendf(quoted, `\%03o`, c)
		} else {
			quoted = append(quoted, c)
		}
	}
	if len(quoted) == len(path) {
		return path
	}
	return `"` + string(quoted) + `"`
}

func appendHunks(patch []byte, from, to []string) []byte {
	shift := 0
	for edits := diff(from, to); len(edits) > 0; {
		count := 1
		for count < len(edits) && edits[count].start-edits[count-1].end <= 2*contextLines {
			count++
		}
		start, end := max(edits[0].start-contextLines, 0), min(edits[count-1].end+contextLines, len(from))
		var body []byte
		at, growth := start, 0
		for _, e := range edits[:count] {
			body = appendLines(appendLines(appendLines(body, ' ', from[at:e.start]), '-', from[e.start:e.end]), '+', e.lines)
			at, growth = e.end, growth+len(e.lines)-(e.end-e.start)
		}
		patch = fmt.Appendf(patch, "@@ -%s +%s @@\n%s", span(start, end-start), span(start+shift, end-start+growth), appendLines(body, ' ', from[at:end]))
		edits, shift = edits[count:], shift+growth
	}
	return patch
}

// span names an empty range by the line before it.
func span(start, length int) string { return fmt.Sprintf("%d,%d", start+min(length, 1), length) }

func appendLines(patch []byte, mark byte, lines []string) []byte {
	for _, line := range lines {
		patch = append(append(patch, mark), line...)
		if !strings.HasSuffix(line, "\n") {
			patch = append(patch, "\n\\ No newline at end of file\n"...)
		}
	}
	return patch
}

// appendLiteral writes content deflated, in lines of a length and up to 52 bytes in git's base 85.
func appendLiteral(patch, content []byte) []byte {
	const (
		digits  = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
		lengths = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	)
	var deflated bytes.Buffer
	w := zlib.NewWriter(&deflated)
	_, _ = w.Write(content) // a buffer does not fail
	_ = w.Close()
	patch = fmt.Appendf(patch, "literal %d\n", len(content))
	for line := range slices.Chunk(deflated.Bytes(), len(lengths)) {
		patch = append(patch, lengths[len(line)-1])
		for group := range slices.Chunk(line, 4) {
			var padded [4]byte
			copy(padded[:], group)
			number := binary.BigEndian.Uint32(padded[:])
			for weight := uint32(85 * 85 * 85 * 85); weight > 0; weight /= 85 {
				patch = append(patch, digits[number/weight%85])
			}
		}
		patch = append(patch, '\n')
	}
	return append(patch, '\n')
}
