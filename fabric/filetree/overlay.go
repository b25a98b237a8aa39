package filetree

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// A layer copies a file up before it changes it: the inode, the extents, and
// the entries and directories that lead to it. No chunk is copied. The changed
// files thus stay complete and reachable, whatever happens in the base. All
// else is read from the base as it is now.

// copied is a layer's record of an inode or an entry. A nil value is absent, so
// a nil current is a whiteout.
type copied struct{ origin, current []byte }

func (c copied) encode() []byte { return encoder(nil).text(string(c.origin)).text(string(c.current)) }

func (t *Tree) decodeCopied(value []byte) (c copied) {
	d := decoder{rest: value}
	for _, part := range [...]*[]byte{&c.origin, &c.current} {
		if data := d.bytes(); len(data) > 0 {
			*part = data
		}
	}
	t.recordError(d.err())
	return c
}

// inLayer returns the layer's own record, if it has one.
func (t *Tree) inLayer(key []byte) (copied, bool) {
	if t.layer != nil {
		if value := t.read(t.layer, key); value != nil {
			return t.shown(value), true
		}
	}
	return copied{}, false
}

// shown decodes a layer's record, with the value that the tree shows as current.
func (t *Tree) shown(value []byte) copied {
	c := t.decodeCopied(value)
	if t.before {
		c.current = c.origin
	}
	return c
}

func (t *Tree) get(key []byte) []byte {
	if c, ok := t.inLayer(key); ok {
		return c.current
	}
	return t.read(t.base, key)
}

func (t *Tree) put(key, value []byte) {
	if t.layer != nil {
		c, ok := t.inLayer(key)
		if !ok {
			c.origin = t.read(t.base, key)
		}
		c.current = value
		if c.origin != nil || value != nil {
			value = c.encode()
		}
	}
	t.write(t.writeTarget(), key, value)
}

// extentRecords returns the records that have a file's extents.
func (t *Tree) extentRecords(ino fabric.Ino) Records {
	if _, ok := t.inLayer(key(inodeKind, ino)); ok {
		return t.layer
	}
	return t.base
}

func typeOf(n *fabric.Inode) uint32 { return n.Mode & unix.S_IFMT }

// defaultInode returns the value of an inode that has no record.
func defaultInode(ino fabric.Ino) *fabric.Inode {
	if ino != fabric.RootIno {
		return nil
	}
	return &fabric.Inode{Ino: ino, Mode: unix.S_IFDIR | 0o755, UID: fabric.NoOwner, GID: fabric.NoOwner}
}

// inode returns nil for a deleted file.
func (t *Tree) inode(ino fabric.Ino) *fabric.Inode {
	return t.decodeInode(ino, t.get(key(inodeKind, ino)))
}

// named returns the file that has a name, or nil. The base may have given a
// name to a file that the layer has elsewhere, and that name does not count.
func (t *Tree) named(name fabric.Link) *fabric.Inode {
	r := Record{Key: entryKey(name)}
	r.Value = t.get(r.Key)
	if r.Value == nil || t.before && t.addedToRemoved(name) {
		return nil
	}
	if n := t.inode(t.decodeEntry(r).Ino); n != nil && slices.Contains(n.Links, name) {
		return n
	}
	return nil
}

// copyUp makes a file the layer's own. It must come before any change to the
// file or to its names.
func (t *Tree) copyUp(n *fabric.Inode) {
	if t.layer == nil || t.err != nil || t.extentRecords(n.Ino) == t.layer {
		return
	}
	n.Links = slices.DeleteFunc(n.Links, func(name fabric.Link) bool {
		dir, holder := t.inode(name.Dir), t.named(name)
		return dir == nil || dir.Orphaned() || holder == nil || holder.Ino != n.Ino
	})
	t.putInode(n.Ino, n)
	t.copyExtents(n.Ino, t.base, t.layer)
	if t.origins != nil && n.Stored > 0 && n.Size <= MergeLimit {
		t.copyExtents(n.Ino, t.base, t.origins)
	}
	for _, name := range n.Links {
		t.put(entryKey(name), encodeEntry(n))
		if dir := t.inode(name.Dir); dir != nil {
			t.copyUp(dir)
		}
	}
}

// entries yields a directory's entries after a cookie.
func (t *Tree) entries(dir fabric.Ino, after uint64, perPage int) func(yield func(fabric.FileEntry) bool) {
	return func(yield func(fabric.FileEntry) bool) {
		for from, to := numbered(entryKind, dir, after+1), key(entryKind, dir+1); from != nil && t.err == nil; {
			var records []Record
			records, from = t.mergedPage(from, to, perPage)
			for _, r := range records {
				if r.Value != nil && (t.layer == nil || t.named(linkOf(r.Key)) != nil) && !yield(t.decodeEntry(r)) {
					return
				}
			}
		}
	}
}

// mergedPage returns the next records of base and layer, whiteouts among them,
// and the key to go on from, if any.
func (t *Tree) mergedPage(from, to []byte, limit int) (records []Record, next []byte) {
	fetch := func(in Records) []Record {
		page := t.page(in, from, to, limit)
		if len(page) == limit {
			next = successor(page[limit-1].Key)
			to = next
		}
		return page
	}
	below := fetch(t.base)
	if t.layer == nil {
		return below, next
	}
	for _, r := range fetch(t.layer) {
		records = append(records, Record{r.Key, t.shown(r.Value).current})
	}
	records = slices.DeleteFunc(append(records, below...), func(r Record) bool { return bytes.Compare(r.Key, to) >= 0 })
	slices.SortStableFunc(records, func(a, b Record) int { return bytes.Compare(a.Key, b.Key) })
	return slices.CompactFunc(records, func(a, b Record) bool { return bytes.Equal(a.Key, b.Key) }), next
}
