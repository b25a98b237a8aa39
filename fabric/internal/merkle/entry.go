package merkle

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// Root is the top of a snapshot. Its hash is the snapshot's digest.
type Root struct {
	Files Entry
	// Pieces maps IDs to pieces, and Names their names to IDs.
	Pieces, Names Ref
	// Links lists the paths that are hard links of one file.
	Links Hash
	// ChangesOnly is set if it lacks what did not change, and has a mark for what was removed.
	ChangesOnly bool
}

// Empty returns the root of a new space.
func Empty() Root {
	return Root{Files: entryOf("", &fabric.Inode{Mode: unix.S_IFDIR | 0o755, UID: fabric.NoOwner, GID: fabric.NoOwner})}
}

// Root reads one. The zero hash gives Empty.
func (g *Graph) Root(hash Hash) Root {
	if hash == (Hash{}) {
		return Empty()
	} else if root, cached := g.cache.roots.Get(hash); cached {
		return root
	}
	r := g.open(hash, rootKind)
	root := Root{decodeEntry(r), r.ref(), r.ref(), r.child(), r.flag()}
	if g.err == nil {
		g.cache.roots.Add(hash, root)
	}
	return root
}

// PutRoot adds one.
func (g *Graph) PutRoot(root Root) Hash {
	w := &writer{kind: rootKind}
	root.Files.encode(w)
	w.ref(root.Pieces)
	w.ref(root.Names)
	w.child(root.Links)
	w.flag(root.ChangesOnly)
	return g.put(w)
}

// Entry is a file in a directory. One that has only a name marks its removal.
type Entry struct {
	Name string
	attributes
	modified instant
	content
}

type attributes struct {
	Mode, UID, GID uint32
	// xattrs are sorted, and encoded so that entries can be compared.
	xattrs string
}

type content struct {
	Size, stored int64
	device       uint32
	target       string
	// below is a directory's entries, or a file's extents.
	below Ref
	// forgotten is set for a layer's origin whose extents are not kept.
	forgotten bool
}

type instant struct{ seconds, nanoseconds int64 }

func instantOf(t time.Time) instant { return instant{t.Unix(), int64(t.Nanosecond())} }

func (i instant) time() time.Time { return time.Unix(i.seconds, i.nanoseconds) }

func later(a, b instant) instant {
	if a.time().After(b.time()) {
		return a
	}
	return b
}

func (e Entry) fileType() uint32 { return e.Mode & unix.S_IFMT }

func (e Entry) exists() bool { return e.Mode != 0 }

func (e Entry) isDir() bool { return e.fileType() == unix.S_IFDIR }

func (e Entry) isRegular() bool { return e.fileType() == unix.S_IFREG }

// children is empty for all but a directory.
func (e Entry) children() Ref {
	if e.isDir() {
		return e.below
	}
	return Ref{}
}

func (e Entry) key() string { return e.Name }

func (e Entry) measure() Ref {
	if e.isDir() {
		return Ref{Count: 1, Dirs: 1, Weight: 1 + e.below.Weight}
	}
	return Ref{Count: 1, Weight: 1}
}

func (e Entry) encode(w *writer) {
	w.texts(e.Name)
	w.numbers(int64(e.Mode), int64(e.UID), int64(e.GID))
	w.texts(e.xattrs)
	w.numbers(e.modified.seconds, e.modified.nanoseconds, e.Size, e.stored, int64(e.device))
	w.texts(e.target)
	w.ref(e.below)
	w.flag(e.forgotten)
}

func decodeEntry(r *reader) Entry {
	return Entry{
		r.text(), attributes{uint32(r.number()), uint32(r.number()), uint32(r.number()), r.text()}, instant{r.number(), r.number()},
		content{r.number(), r.number(), uint32(r.number()), r.text(), r.ref(), r.flag()},
	}
}

func (g *Graph) entries() trie[Entry] {
	return trie[Entry]{g, entriesKind, g.cache.entries, decodeEntry}
}

// entryOf leaves out what is below it.
func entryOf(name string, n *fabric.Inode) Entry {
	var xattrs writer
	for _, x := range slices.SortedFunc(slices.Values(n.Xattrs), func(a, b fabric.Xattr) int { return cmp.Compare(a.Name, b.Name) }) {
		xattrs.texts(x.Name, x.Value)
	}
	return Entry{
		name, attributes{n.Mode, n.UID, n.GID, string(xattrs.payload)}, instantOf(n.Modified),
		content{Size: n.Size, stored: n.Stored, device: n.Device, target: n.Target},
	}
}

// inode has no number and no names.
func (g *Graph) inode(e Entry) fabric.Inode {
	at := e.modified.time()
	n := fabric.Inode{
		Version: 1, Content: 1, Mode: e.Mode, UID: e.UID, GID: e.GID, Device: e.device, Size: e.Size, Stored: e.stored,
		Accessed: at, Modified: at, Changed: at, Subdirs: int(e.children().Dirs), Target: e.target,
	}
	for r := (&reader{graph: g, rest: []byte(e.xattrs)}); len(r.rest) > 0; {
		n.Xattrs = append(n.Xattrs, fabric.Xattr{Name: r.text(), Value: r.text()})
	}
	return n
}

func (g *Graph) child(dir Entry, name string) Entry { return g.Child(dir.children(), name) }

// at returns the entry at a path from a directory.
func (g *Graph) at(dir Entry, path string) Entry {
	for name := range strings.SplitSeq(path, "/") {
		dir = g.child(dir, name)
	}
	return dir
}

// HasDir reports whether a root has a directory at a path in its files.
func (g *Graph) HasDir(root Root, path string) bool { return g.at(root.Files, path).isDir() }

// withChildren returns a directory in which some names have other entries, or none.
func (g *Graph) withChildren(dir Entry, edits map[string]Entry) Entry {
	dir.below = g.entries().with(dir.below, edits)
	return dir
}

// without returns a directory that lacks a path, which must exist.
func (g *Graph) without(dir Entry, path string) Entry {
	name, rest, goesOn := strings.Cut(path, "/")
	var child Entry
	if goesOn {
		child = g.without(g.child(dir, name), rest)
	}
	return g.withChildren(dir, map[string]Entry{name: child})
}

func join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// Size returns about how many objects lie below a root.
func (r Root) Size() int64 { return r.Files.below.Weight + 2*r.Pieces.Count }
