package filetree

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// ChunkSize is the length of a file that one chunk covers: the most that the
// kernel writes at once, so a large write needs no copying.
const ChunkSize = 128 << 10

const allChunks = fabric.MaxFileSize / ChunkSize

func chunksIn(size int64) int64 { return (size + ChunkSize - 1) / ChunkSize }

func (t *Tree) extents(in Records, ino fabric.Ino, first, end int64) func(yield func(Record) bool) {
	return t.scan(in, numbered(extentKind, ino, uint64(first)), numbered(extentKind, ino, uint64(end)))
}

func (t *Tree) chunk(x extent, buffer []byte) []byte {
	if t.err != nil {
		return nil
	}
	data, err := t.chunks.Read(x.hash, buffer)
	t.recordError(err)
	return data
}

func (t *Tree) hash(data []byte) Hash {
	if known, can := t.chunks.(Hasher); can {
		return known.Hash(data)
	}
	return sha256.Sum256(data)
}

func (t *Tree) copyExtents(ino fabric.Ino, from, to Records) {
	for r := range t.extents(from, ino, 0, allChunks) {
		if x := t.decodeExtent(r.Value); t.err == nil {
			t.recordError(t.chunks.Retain([]Chunk{{Hash: x.hash}}))
		}
		t.write(to, r.Key, r.Value)
	}
}

// release drops an extent's reference to its chunk, and returns the chunk's size.
func (t *Tree) release(value []byte) int64 {
	hash, size, readable := ChunkOf(value)
	if !readable { // its file can still be removed or rewritten
		return 0
	}
	if t.err == nil {
		t.recordError(t.chunks.Release(hash))
	}
	return size
}

func (t *Tree) dropExtent(in Records, r Record) int64 {
	t.write(in, r.Key, nil)
	return t.release(r.Value)
}

// rewrite gathers the edits of one file, so that each chunk is stored once.
type rewrite struct {
	*Tree
	file  *fabric.Inode
	dirty map[int64]*draft
	// stored is how many chunks may have extents.
	stored int64
	// unwritten is the bytes in the edits to come.
	unwritten int64
	// emptied is set if the file was cut to nothing. It then holds only what is added, whatever extents it had lost.
	emptied bool
	added   int64
}

// draft is a chunk's new bytes. Unless own is set, they belong to an edit.
type draft struct {
	data []byte
	own  bool
}

// editBytes applies edits to a file that has been copied up.
func (t *Tree) editBytes(n *fabric.Inode, edits []fabric.FileEdit) error {
	w := rewrite{Tree: t, file: n, dirty: map[int64]*draft{}, stored: chunksIn(n.Size)}
	for _, e := range edits {
		w.unwritten += int64(len(e.Data))
	}
	for _, e := range edits {
		if e.Kind == fabric.AppendBytes {
			e.Offset = n.Size
		}
		if e.Offset < 0 || e.Length < 0 || e.Offset > fabric.MaxFileSize-int64(len(e.Data)) {
			return errFileTooLarge()
		}
		switch e.Kind {
		case fabric.WriteBytes, fabric.AppendBytes:
			w.writeAt(e.Offset, e.Data)
			w.unwritten -= int64(len(e.Data))
		case fabric.Resize:
			w.zero(e.Offset, n.Size)
			w.emptied = w.emptied || e.Offset == 0
		case fabric.PunchHole:
			w.zero(e.Offset, e.Offset+min(e.Length, n.Size))
		case fabric.CopyBytes:
			if err := w.copyBytes(e); err != nil {
				return err
			}
		case fabric.Extend:
		}
		n.Size, n.Modified = e.SizeAfter(n.Size), e.Time
		if e.Demote {
			n.Mode = fabric.Demoted(n.Mode)
		}
	}
	w.store()
	n.Content++
	return nil
}

func errFileTooLarge() error { return fmt.Errorf("%w: a file holds at most 8 PiB", fabric.ErrTooLarge) }

func (w *rewrite) extentKey(index int64) []byte {
	return numbered(extentKind, w.file.Ino, uint64(index))
}

func (w *rewrite) storedAt(index int64) []byte {
	if index >= w.stored {
		return nil
	}
	return w.read(w.writeTarget(), w.extentKey(index))
}

// open returns a chunk's bytes, ready to be changed.
func (w *rewrite) open(index int64) *draft {
	d := w.dirty[index]
	switch {
	case d == nil:
		d = &draft{own: true}
		if value := w.storedAt(index); value != nil {
			d.data = w.chunk(w.decodeExtent(value), nil)
		}
		w.dirty[index] = d
	case !d.own:
		d.data, d.own = bytes.Clone(d.data), true
	}
	return d
}

func (w *rewrite) writeAt(offset int64, data []byte) {
	for len(data) > 0 {
		index, start := offset/ChunkSize, int(offset%ChunkSize)
		part := data[:min(len(data), ChunkSize-start)]
		if len(part) == ChunkSize {
			w.dirty[index] = &draft{data: part}
		} else {
			d := w.open(index)
			if lacking := start + len(part) - len(d.data); lacking > 0 {
				// A write that continues a draft is likely to be continued too. Scattered ones get no spare room.
				if start > 0 && start == len(d.data) && lacking > cap(d.data)-len(d.data) {
					d.data = slices.Grow(d.data, int(min(w.unwritten, int64(ChunkSize-start))))
				}
				d.data = append(d.data, make([]byte, lacking)...)
			}
			copy(d.data[start:], part)
		}
		offset, data = offset+int64(len(part)), data[len(part):]
	}
}

func (w *rewrite) zero(from, to int64) {
	if to = min(to, w.file.Size); from >= to {
		return
	} else if to == w.file.Size {
		to = chunksIn(to) * ChunkSize
	}
	first, end := chunksIn(from), to/ChunkSize
	for _, index := range [...]int64{from / ChunkSize, (to - 1) / ChunkSize} {
		if start := index * ChunkSize; index < first || index >= end {
			data := w.open(index).data
			clear(data[min(max(from-start, 0), int64(len(data))):min(to-start, int64(len(data)))])
		}
	}
	maps.DeleteFunc(w.dirty, func(index int64, _ *draft) bool { return index >= first && index < end })
	for r := range w.extents(w.writeTarget(), w.file.Ino, first, end) {
		w.file.Stored -= w.dropExtent(w.writeTarget(), r)
	}
}

// store leaves out the zeros at a chunk's end, so a chunk of only zeros is a hole.
func (w *rewrite) store() {
	var fresh []Chunk
	indexes := slices.Sorted(maps.Keys(w.dirty))
	extents := make([]extent, len(indexes))
	for i, index := range indexes {
		if data := bytes.TrimRight(w.dirty[index].data, "\x00"); len(data) > 0 {
			extents[i] = extent{w.hash(data), int64(len(data))}
			fresh = append(fresh, Chunk{extents[i].hash, data})
		}
	}
	// This comes first, since a store may start the transaction again once it has the chunks.
	if w.err == nil {
		w.recordError(w.chunks.Retain(fresh))
	}
	for i, x := range extents {
		var value []byte
		if x.size > 0 {
			value = x.encode()
		}
		old := w.storedAt(indexes[i])
		w.file.Stored, w.added = w.file.Stored+x.size, w.added+x.size
		if old != nil {
			w.file.Stored -= w.release(old)
		}
		if !bytes.Equal(old, value) {
			w.write(w.writeTarget(), w.extentKey(indexes[i]), value)
		}
	}
	if w.emptied {
		w.file.Stored = w.added
	}
	clear(w.dirty)
	w.stored, w.emptied, w.added = chunksIn(w.file.Size), false, 0
}
