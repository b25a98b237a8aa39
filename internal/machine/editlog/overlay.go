package editlog

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// SizeAfter returns the size that some edits give a file.
func SizeAfter(size int64, edits []fabric.FileEdit) int64 {
	for _, e := range edits {
		size = e.SizeAfter(size)
	}
	return size
}

// span returns the bytes that an edit changes.
func span(e fabric.FileEdit) (from, to int64) {
	if e.Kind == fabric.Resize {
		return e.Offset, fabric.MaxFileSize
	}
	return e.Offset, e.Offset + max(e.Length, int64(len(e.Data)))
}

// Overlay is the edits of a range, as of one moment. Applying them to the stored
// bytes is right whether or not they are committed by the time that those are read.
type Overlay []fabric.FileEdit

// HasCopy reports whether some of the new bytes are in another file, so that no Overlay has them.
func (l *Log) HasCopy() bool {
	return slices.ContainsFunc(l.edits, func(e Edit) bool { return e.Kind == fabric.CopyBytes })
}

// Overlay returns that of the bytes from start up to end.
func (l *Log) Overlay(start, end int64) (found Overlay) {
	for _, e := range l.edits {
		if from, to := span(e.FileEdit); max(from, start) < min(to, end) && e.Kind != fabric.CopyBytes {
			found = append(found, e.FileEdit)
		}
	}
	return found
}

// Apply changes the range's bytes.
func (o Overlay) Apply(data []byte, start int64) {
	for _, e := range o {
		from, to := span(e)
		if part := data[max(from-start, 0):min(to-start, int64(len(data)))]; len(e.Data) == 0 {
			clear(part)
		} else {
			copy(part, e.Data[max(start-from, 0):])
		}
	}
}
