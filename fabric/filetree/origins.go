package filetree

import (
	"bytes"

	"github.com/fabricfs/fabricfs/fabric"
)

// MergeLimit is the size up to which a layer remembers what a file held, so that its lines can be merged.
const MergeLimit = 8 << 20

// ErrForgotten reports content that a layer has replaced, and the base too.
const ErrForgotten fabric.Error = "the file's earlier content is not kept"

// KeepOrigins gives a layer the records in which to remember the files that it copies up.
func (t *Tree) KeepOrigins(in Records) { t.origins = in }

// Before returns the tree as it would be without the layer's changes, for reading:
// each file that the layer has copied up is as it was then.
func (t *Tree) Before() *Tree {
	return &Tree{base: t.base, layer: t.layer, origins: t.origins, chunks: t.chunks, before: true}
}

// Extents returns a file's. In a tree from Before, it may fail with ErrForgotten.
func (t *Tree) Extents(n *fabric.Inode) ([]Extent, error) {
	in := t.extentRecords(n.Ino)
	if !t.before || in == t.base {
		extents, _ := t.extentsIn(in, n.Ino)
		return extents, t.err
	}
	now := []*fabric.Inode{t.decodeInode(n.Ino, t.read(t.base, key(inodeKind, n.Ino))), New(t.base, t.layer, nil).inode(n.Ino)}
	for i, in := range []Records{t.base, t.layer, t.origins} {
		if in == nil || i < len(now) && (now[i] == nil || now[i].Content != n.Content) {
			continue
		}
		if extents, stored := t.extentsIn(in, n.Ino); stored == n.Stored {
			return extents, t.err
		}
	}
	return nil, t.firstError(ErrForgotten)
}

func (t *Tree) extentsIn(in Records, ino fabric.Ino) (extents []Extent, stored int64) {
	for r := range t.extents(in, ino, 0, allChunks) {
		x := t.decodeExtent(r.Value)
		extents, stored = append(extents, Extent{int64(numberOf(r.Key)), x.size, x.hash}), stored+x.size
	}
	return extents, stored
}

// Overridden returns the files, and the names, that may be other than in the base.
func (t *Tree) Overridden() (*fabric.FileChange, error) {
	change := &fabric.FileChange{}
	for r := range t.scan(t.layer, []byte{entryKind}, []byte{entryKind + 1}) {
		if !bytes.Equal(t.shown(r.Value).current, t.read(t.base, r.Key)) {
			change.Names = append(change.Names, linkOf(r.Key))
		}
	}
	for r := range t.scan(t.layer, []byte{inodeKind}, []byte{inodeKind + 1}) {
		ino := inoOf(r.Key)
		ours, theirs := t.decodeInode(ino, t.shown(r.Value).current), t.inBase(ino)
		change.Inodes = append(change.Inodes, fabric.Inode{Ino: ino})
		change.Names = append(append(change.Names, namesOnlyIn(theirs, ours)...), namesOnlyIn(ours, theirs)...)
		if t.before && theirs != nil && theirs.IsDir() && t.removedByLayer(ino) {
			for entry := range t.scan(t.base, key(entryKind, ino), key(entryKind, ino+1)) {
				change.Names = append(change.Names, linkOf(entry.Key))
			}
		}
	}
	return change, t.err
}

func (t *Tree) removedByLayer(ino fabric.Ino) bool {
	value := t.read(t.layer, key(inodeKind, ino))
	return value != nil && unlessOrphaned(t.decodeInode(ino, t.decodeCopied(value).current)) == nil
}

// addedToRemoved reports a name that the base has added to a directory since the layer removed that. It is not the layer's to remove.
func (t *Tree) addedToRemoved(name fabric.Link) bool {
	_, known := t.inLayer(entryKey(name))
	return !known && t.removedByLayer(name.Dir)
}
