package merkle

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// builder makes entries of a tree's files.
type builder struct {
	*Graph
	tree *filetree.Tree
	// marked has the names to look at in each directory: true where another file may have the name now.
	marked map[fabric.Ino]map[string]bool
	// rebuilt has the paths that were made anew, and linked the paths of the hard links that were met.
	rebuilt map[string]bool
	linked  map[fabric.Ino][]string
}

// WithFiles returns a root with the files of a tree. The root has them as they
// were before some changes or, if those are nil, is not relied on.
func (g *Graph) WithFiles(root Root, tree *filetree.Tree, changed *fabric.FileChange) Root {
	b := builder{g, tree, map[fabric.Ino]map[string]bool{}, map[string]bool{}, map[fabric.Ino][]string{}}
	top, err := tree.Inode(fabric.RootIno)
	if g.fail(err) {
		return root
	}
	if changed == nil {
		root.Files, root.Links = b.build("", &top), Hash{}
	} else {
		b.markAll(changed)
		root.Files = b.update(root.Files, "", &top)
	}
	if len(b.rebuilt)+len(b.linked) > 0 {
		root.Links = b.relink(root.Links)
	}
	return root
}

func (b *builder) markAll(changed *fabric.FileChange) {
	for _, name := range changed.Names {
		b.mark(name, true)
	}
	for _, n := range changed.Inodes {
		b.markNamesOf(n.Ino)
	}
}

func (b *builder) mark(name fabric.Link, replaced bool) {
	names, known := b.marked[name.Dir]
	if !known {
		names = map[string]bool{}
		b.marked[name.Dir] = names
		b.markNamesOf(name.Dir)
	}
	names[name.Name] = names[name.Name] || replaced
}

func (b *builder) markNamesOf(ino fabric.Ino) {
	n, err := b.tree.Inode(ino)
	if !errors.Is(err, fabric.ErrStale) && !b.fail(err) {
		for _, name := range n.Links {
			b.mark(name, false)
		}
	}
}

func (b *builder) lookup(name fabric.Link) *fabric.Inode {
	n, err := b.tree.Lookup(name)
	if errors.Is(err, fabric.ErrNotFound) || b.fail(err) {
		return nil
	}
	return &n
}

// update returns a directory's entry, given its old one.
func (b *builder) update(old Entry, path string, dir *fabric.Inode) Entry {
	edits := map[string]Entry{}
	for name, replaced := range b.marked[dir.Ino] {
		n, was := b.lookup(fabric.Link{Dir: dir.Ino, Name: name}), b.child(old, name)
		if !replaced && n != nil && n.IsDir() && was.isDir() {
			edits[name] = b.update(was, join(path, name), n)
			continue
		}
		edits[name], b.rebuilt[join(path, name)] = Entry{}, true
		if n != nil {
			edits[name] = b.build(name, n)
		}
	}
	entry := entryOf(old.Name, dir)
	entry.below = old.below
	return b.withChildren(entry, edits)
}

func (b *builder) build(name string, n *fabric.Inode) Entry {
	b.spillIfLarge()
	entry := entryOf(name, n)
	switch {
	case entry.isDir():
		return b.withChildren(entry, b.buildChildren(n.Ino))
	case entry.isRegular() && n.Stored > 0:
		extents, err := b.tree.Extents(n)
		entry.forgotten = errors.Is(err, filetree.ErrForgotten)
		if !entry.forgotten && !b.fail(err) {
			entry.below = b.putExtents(extents)
		}
	}
	if len(n.Links) > 1 && b.linked[n.Ino] == nil {
		b.linked[n.Ino] = b.pathsOf(n)
	}
	return entry
}

func (b *builder) buildChildren(dir fabric.Ino) map[string]Entry {
	const page = 256
	children := map[string]Entry{}
	for after := uint64(0); ; {
		listed, err := b.tree.List(dir, after, page)
		for _, e := range listed {
			n, failure := b.tree.Inode(e.Ino)
			if errors.Is(failure, fabric.ErrStale) {
				failure = fmt.Errorf("the file %s has no inode: %w", e.Name, fabric.ErrDamaged)
			}
			if b.fail(failure) {
				return nil
			}
			children[e.Name], after = b.build(e.Name, &n), e.Cookie
		}
		if b.fail(err) || len(listed) < page {
			return children
		}
	}
}

// pathsOf leaves out the names that a layer hides.
func (b *builder) pathsOf(n *fabric.Inode) (paths []string) {
	for _, name := range n.Links {
		path, err := b.tree.Path(name)
		if errors.Is(err, fabric.ErrStale) || b.fail(err) {
			continue
		}
		found := &fabric.Inode{Ino: fabric.RootIno}
		for step := range strings.SplitSeq(path, "/") {
			if found != nil {
				found = b.lookup(fabric.Link{Dir: found.Ino, Name: step})
			}
		}
		if found != nil && found.Ino == n.Ino {
			paths = append(paths, path)
		}
	}
	return paths
}

func (b *builder) relink(old Hash) Hash {
	now := links{}
	for _, group := range b.linked {
		now.add(group)
	}
	for _, group := range b.links(old).groups() {
		now.add(slices.DeleteFunc(slices.Clone(group), func(path string) bool { return now[path] != nil || within(path, b.rebuilt) }))
	}
	return b.putLinks(now)
}
