package filetree

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

const lostWithInode = "its mode, owner, times and attributes are lost, and any zeros at its end"

// lostName is where a file goes that has lost its own.
func lostName(ino fabric.Ino) fabric.Link {
	return fabric.Link{Dir: fabric.RootIno, Name: fmt.Sprint("lost+found-", ino)}
}

// rebuild makes an inode from a file's extents or a directory's entries. Only the mount's owner can read it.
func (c *Checker) rebuild(ino fabric.Ino, kind uint32, names ...fabric.Link) *fabric.Inode {
	n := &fabric.Inode{Ino: ino, Mode: kind | 0o600, UID: fabric.NoOwner, GID: fabric.NoOwner, Links: names}
	if kind == unix.S_IFDIR {
		n.Mode |= 0o100
	}
	n.Stored, n.Size, _, _ = c.measure(ino)
	n.Subdirs = c.countSubdirs(n)
	c.saveAnew(n)
	return n
}

// saveAnew takes the versions from the clock, to be above any that a mount has cached.
func (c *Checker) saveAnew(n *fabric.Inode) {
	n.Accessed, n.Modified, n.Changed = c.now, c.now, c.now
	n.Version, n.Content = uint64(c.now.UnixNano()), uint64(c.now.UnixNano())
	c.save(n)
}

// adopt gives a file a name in the root.
func (c *Checker) adopt(n *fabric.Inode) {
	root, name := c.sound(fabric.RootIno), lostName(n.Ino)
	if root == nil {
		root = defaultInode(fabric.RootIno)
	}
	for !slices.Contains([]fabric.Ino{0, n.Ino}, c.holder(name)) {
		name.Name += "+"
	}
	n.KeptUntil, n.Leased = time.Time{}, false
	if !slices.Contains(n.Links, name) {
		c.attach(n, root, name.Name)
	}
	c.save(n)
	c.save(root)
}

// ChunkOf reads an extent's record, and reports false if that is damaged.
func ChunkOf(extent []byte) (hash Hash, size int64, readable bool) {
	parser := &Tree{}
	x := parser.decodeExtent(extent)
	return x.hash, x.size, parser.err == nil
}

// ChunksOf returns the chunks that the extents among some records name.
func ChunksOf(records []Record) (hashes []Hash) {
	for _, r := range records {
		if hash, _, readable := ChunkOf(r.Value); readable && len(r.Key) > 0 && r.Key[0] == extentKind {
			hashes = append(hashes, hash)
		}
	}
	return hashes
}

// ExtentKeys returns the range of keys that has the extents, file by file.
func ExtentKeys() (from, to []byte) { return []byte{extentKind}, []byte{extentKind + 1} }

// Extents calls each for the extents among some records that can be read.
func Extents(in Records, each func(hash Hash, size int64)) error {
	t := &Tree{}
	from, to := ExtentKeys()
	for r := range t.scan(in, from, to) {
		if hash, size, readable := ChunkOf(r.Value); readable {
			each(hash, size)
		}
	}
	return t.err
}
