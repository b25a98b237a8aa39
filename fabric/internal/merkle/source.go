package merkle

import (
	"encoding/binary"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// source shows a root's files by inode number. A file's number follows from its
// place in a walk that takes each directory before its entries, so none is stored.
// A hard link has the number of its first path.
type source struct {
	*Graph
	root Root
}

// Records returns a root's files, for package filetree.
func (g *Graph) Records(root Root) filetree.Records { return filetree.RecordsOf(source{g, root}) }

// numbered is an entry with its place in the walk.
type numbered struct {
	Entry
	index int64
	path  string
	dir   fabric.Ino
}

func (n numbered) ino() fabric.Ino {
	if n.index == 0 {
		return fabric.RootIno
	}
	return filetree.FirstSourceIno + fabric.Ino(n.index)
}

func (n numbered) step(child Entry, before int64) numbered {
	return numbered{child, n.index + 1 + before, join(n.path, child.Name), n.ino()}
}

func (s source) byNumber(ino fabric.Ino) numbered {
	at := numbered{Entry: s.root.Files}
	for index := int64(ino) - int64(filetree.FirstSourceIno); at.ino() != ino && at.exists(); {
		if index <= at.index {
			return numbered{}
		}
		at = at.step(s.entries().byWeight(at.children(), index-at.index-1))
	}
	return at
}

func (s source) byPath(path string) numbered {
	at := numbered{Entry: s.root.Files}
	for name := range strings.SplitSeq(path, "/") {
		at = at.step(s.entries().get(at.children(), name))
	}
	return at
}

func (s source) Inode(ino fabric.Ino) (*fabric.Inode, error) {
	at := s.byNumber(ino)
	if !at.exists() {
		return nil, s.err
	}
	n := s.inode(at.Entry)
	n.Ino = ino
	group := s.links(s.root.Links)[at.path]
	for _, path := range group {
		other := s.byPath(path)
		n.Links = append(n.Links, fabric.Link{Dir: other.dir, Name: other.Name})
	}
	if group == nil && ino != fabric.RootIno {
		n.Links = []fabric.Link{{Dir: at.dir, Name: at.Name}}
	}
	return &n, s.err
}

func (s source) fileEntry(at numbered) fabric.FileEntry {
	entry := fabric.FileEntry{Name: at.Name, Ino: at.ino(), Type: at.fileType(), Cookie: filetree.Cookie(at.Name)}
	if first := s.links(s.root.Links).first(at.path); first != at.path {
		entry.Ino = s.byPath(first).ino()
	}
	return entry
}

func (s source) Entry(name fabric.Link) (entry fabric.FileEntry, err error) {
	dir := s.byNumber(name.Dir)
	if at := dir.step(s.entries().get(dir.children(), name.Name)); at.exists() {
		entry = s.fileEntry(at)
	}
	return entry, s.err
}

func (s source) Entries(ino fabric.Ino, cookie uint64, yield func(fabric.FileEntry) bool) error {
	var start position
	binary.BigEndian.PutUint64(start[:], min(max(cookie, fabric.FirstCookie)-fabric.FirstCookie, 1<<62-1)<<2)
	dir := s.byNumber(ino)
	for child, before := range s.entries().from(dir.children(), start) {
		if child.exists() && !yield(s.fileEntry(dir.step(child, before))) {
			break
		}
	}
	return s.err
}

func (s source) Extents(ino fabric.Ino, first, end int64, yield func(filetree.Extent) bool) error {
	if at := s.byNumber(ino); at.isRegular() {
		s.eachExtent(at.below.Hash, first, end, yield)
	}
	return s.err
}
