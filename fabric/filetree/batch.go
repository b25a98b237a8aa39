package filetree

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Batch makes many changes in one commit. Unlike Apply, it sets no modification
// time by itself, and it changes files in place wherever a name stays.
//
// After a failure it does nothing, and Finish returns that.
type Batch struct {
	tree *Tree
	// reserve returns the last of some new inode numbers, of which next to last are unused.
	reserve    func(count fabric.Ino) (fabric.Ino, error)
	next, last fabric.Ino
	// changed has the inodes that are still to be saved.
	changed map[fabric.Ino]*fabric.Inode
	// unretained has the chunks of new extents, which are counted many at a time.
	unretained []Chunk
}

// Batch starts one.
func (t *Tree) Batch(now time.Time, reserve func(count fabric.Ino) (last fabric.Ino, err error)) *Batch {
	t.now = time.Unix(0, now.UnixNano())
	return &Batch{tree: t, reserve: reserve, next: 1, changed: map[fabric.Ino]*fabric.Inode{}}
}

// own returns the inode to change. After a failure it is a dummy.
func (b *Batch) own(ino fabric.Ino) *fabric.Inode {
	if n := b.changed[ino]; n != nil {
		return n
	}
	n := b.tree.inode(ino)
	if n == nil {
		b.tree.recordError(fmt.Errorf("a file has no inode: %w", fabric.ErrDamaged))
		return &fabric.Inode{}
	}
	b.tree.copyUp(n)
	n.Changed, b.changed[ino] = b.tree.now, n
	return n
}

// Find returns the file that has a name, or zero.
func (b *Batch) Find(name fabric.Link) fabric.Ino {
	r := Record{Key: entryKey(name)}
	r.Value = b.tree.get(r.Key)
	if r.Value == nil {
		return 0
	}
	return b.tree.decodeEntry(r).Ino
}

// Make creates a file like another, with a name.
func (b *Batch) Make(at fabric.Link, like fabric.Inode, extents []Extent) fabric.Ino {
	if b.next > b.last && b.tree.err == nil {
		count := fabric.Ino(min(max(len(b.changed), 4), 1024))
		last, err := b.reserve(count)
		b.tree.recordError(err)
		b.next, b.last = last-count+1, last
	}
	n := &fabric.Inode{Ino: b.next, Mode: like.Mode, Born: b.tree.now, Changed: b.tree.now, Accessed: b.tree.now}
	b.next++
	b.changed[n.Ino] = n
	setAttributes(n, like)
	b.addExtents(n, like.Size, extents)
	b.Link(n.Ino, at)
	return n.Ino
}

func setAttributes(n *fabric.Inode, like fabric.Inode) {
	n.Mode, n.UID, n.GID, n.Device = like.Mode, like.UID, like.GID, like.Device
	n.Modified, n.Target, n.Xattrs = like.Modified, like.Target, like.Xattrs
}

func (b *Batch) addExtents(n *fabric.Inode, size int64, extents []Extent) {
	n.Size, n.Stored = size, 0
	for _, x := range extents {
		r := x.record(n.Ino)
		b.tree.write(b.tree.writeTarget(), r.Key, r.Value)
		b.unretained, n.Stored = append(b.unretained, Chunk{Hash: x.Hash}), n.Stored+x.Size
	}
	if len(b.unretained) >= pageSize {
		b.retain()
	}
}

func (b *Batch) retain() {
	if b.tree.err == nil {
		b.tree.recordError(b.tree.chunks.Retain(b.unretained))
	}
	b.unretained = nil
}

// SetAttributes gives a file the mode, owner, modification time and extended attributes of another of its type.
func (b *Batch) SetAttributes(ino fabric.Ino, like fabric.Inode) {
	n := b.own(ino)
	if !n.IsDir() || !sameAttributes(n, &like) {
		b.tree.events = append(b.tree.events, Event{Kind: fabric.Modified, Ino: ino, At: firstName(n)})
	}
	setAttributes(n, like)
}

// SetContent replaces a file's bytes.
func (b *Batch) SetContent(ino fabric.Ino, size int64, extents []Extent) {
	n, records := b.own(ino), b.tree.writeTarget()
	for r := range b.tree.extents(records, ino, 0, allChunks) {
		b.tree.dropExtent(records, r)
	}
	n.Content++
	b.addExtents(n, size, extents)
}

// Link gives a file a name that is free.
func (b *Batch) Link(ino fabric.Ino, at fabric.Link) {
	b.attach(ino, at)
	b.tree.events = append(b.tree.events, Event{Kind: fabric.Added, Ino: ino, At: at})
}

func (b *Batch) attach(ino fabric.Ino, at fabric.Link) {
	b.tree.recordError(checkName(at.Name))
	n, dir := b.own(ino), b.own(at.Dir)
	b.tree.put(entryKey(at), encodeEntry(n))
	n.Links = append(slices.Clip(n.Links), at)
	if n.IsDir() {
		dir.Subdirs++
	}
	b.tree.change.Names = append(b.tree.change.Names, at)
}

// Detached is a file that has lost a name, and is to be passed to Move or Remove.
type Detached struct {
	Ino fabric.Ino
	// Linked is set if it has other names.
	Linked bool
	name   fabric.Link
}

// Detach frees a name. A directory keeps its entries.
func (b *Batch) Detach(name fabric.Link) Detached {
	n, dir := b.own(b.Find(name)), b.own(name.Dir)
	b.tree.put(entryKey(name), nil)
	n.Links = slices.DeleteFunc(n.Links, func(l fabric.Link) bool { return l == name })
	if n.IsDir() {
		dir.Subdirs = max(dir.Subdirs-1, 0)
	}
	b.tree.change.Names = append(b.tree.change.Names, name)
	return Detached{n.Ino, len(n.Links) > 0, name}
}

// Move gives it a name that is free.
func (b *Batch) Move(d Detached, to fabric.Link) {
	b.attach(d.Ino, to)
	b.tree.events = append(b.tree.events, Event{Kind: fabric.Renamed, Ino: d.Ino, At: to, From: d.name})
}

// Remove leaves it without that name. A directory must be empty.
func (b *Batch) Remove(d Detached) {
	if n := b.own(d.Ino); n.Orphaned() {
		b.tree.scheduleReap(n, fabric.FileGrace)
	}
	b.tree.events = append(b.tree.events, Event{Kind: fabric.Removed, Ino: d.Ino, At: d.name})
}

// Finish returns what has changed. After an error, the store must undo what was written.
func (b *Batch) Finish() (*fabric.FileChange, error) {
	b.retain()
	for _, ino := range slices.Sorted(maps.Keys(b.changed)) {
		b.tree.save(b.changed[ino])
	}
	return &b.tree.change, b.tree.err
}
