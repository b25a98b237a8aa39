package filetree

import (
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Inode implements fabric.FileView.
func (t *Tree) Inode(ino fabric.Ino) (fabric.Inode, error) {
	if n := t.inode(ino); n != nil {
		return *n, t.err
	}
	return fabric.Inode{}, t.firstError(fabric.ErrStale)
}

// Lookup implements fabric.FileView.
func (t *Tree) Lookup(name fabric.Link) (fabric.Inode, error) {
	if n := t.named(name); n != nil {
		return *n, t.err
	}
	return fabric.Inode{}, t.firstError(fabric.ErrNotFound)
}

// List implements fabric.FileView.
func (t *Tree) List(dir fabric.Ino, after uint64, limit int) (entries []fabric.FileEntry, err error) {
	for entry := range t.entries(dir, after, limit) {
		if entries = append(entries, entry); len(entries) == limit {
			break
		}
	}
	return entries, t.err
}

// Path implements fabric.FileView.
func (t *Tree) Path(name fabric.Link) (string, error) {
	path, whole := pathOf(name, t.inode)
	if !whole {
		return path, t.firstError(fabric.ErrStale)
	}
	return path, t.err
}

// pathOf follows the directories that inode gives, as far as they have names.
func pathOf(name fabric.Link, inode func(fabric.Ino) *fabric.Inode) (path string, whole bool) {
	names, seen := []string{name.Name}, map[fabric.Ino]bool{}
	for name.Dir != fabric.RootIno && !seen[name.Dir] {
		seen[name.Dir] = true
		if dir := inode(name.Dir); dir != nil && !dir.Orphaned() {
			name = dir.Links[0]
			names = append(names, name.Name)
		}
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), name.Dir == fabric.RootIno
}

// ReadAt implements fabric.FileView.
func (t *Tree) ReadAt(ino fabric.Ino, p []byte, offset int64) error {
	if t.inode(ino) == nil {
		return t.firstError(fabric.ErrStale)
	}
	clear(p)
	end := offset + int64(len(p))
	for r := range t.extents(t.extentRecords(ino), ino, offset/ChunkSize, chunksIn(end)) {
		start := int64(numberOf(r.Key)) * ChunkSize
		room := p[max(start-offset, 0):]
		if x := t.decodeExtent(r.Value); start >= offset && int64(len(room)) >= x.size {
			copy(room, t.chunk(x, room[:x.size:x.size]))
		} else if data := t.chunk(x, nil); offset-start < int64(len(data)) {
			copy(room, data[max(offset-start, 0):])
		}
	}
	return t.err
}

// ChunksIn returns the chunks of a part of a file, in order.
func (t *Tree) ChunksIn(ino fabric.Ino, from, to int64) ([]Hash, error) {
	found := slices.Collect(t.extents(t.extentRecords(ino), ino, from/ChunkSize, chunksIn(to)))
	return ChunksOf(found), t.err
}

// Seek implements fabric.FileView. It finds only the holes that span a chunk.
func (t *Tree) Seek(ino fabric.Ino, offset int64, hole bool) (int64, error) {
	n := t.inode(ino)
	switch {
	case n == nil:
		return 0, t.firstError(fabric.ErrStale)
	case offset < 0 || offset >= n.Size:
		return 0, fabric.ErrPastEnd
	}
	for r := range t.extents(t.extentRecords(ino), ino, offset/ChunkSize, chunksIn(n.Size)) {
		start := int64(numberOf(r.Key)) * ChunkSize
		if !hole {
			return max(offset, start), nil
		} else if start > offset {
			break
		}
		offset = start + ChunkSize
	}
	if !hole {
		return 0, t.firstError(fabric.ErrPastEnd)
	}
	return min(offset, n.Size), t.err
}
