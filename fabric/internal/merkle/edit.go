package merkle

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// This file is for a caller that makes a tree of files from another source than a store's records.

// NewEntry returns a file's entry. Below is a directory's entries, or from Content.Finish.
func NewEntry(name string, n *fabric.Inode, below Ref) Entry {
	e := entryOf(name, n)
	e.below = below
	return e
}

// Children returns a directory's entries, and none for any other file.
func (e Entry) Children() Ref { return e.children() }

// Child returns the zero Entry for a name that is absent.
func (g *Graph) Child(children Ref, name string) Entry {
	found, _ := g.entries().get(children, name)
	return found
}

// At returns the entry at a path from a directory.
func (g *Graph) At(dir Entry, path string) Entry { return g.at(dir, path) }

// Edit returns entries in which some names have others, or the zero Entry for none.
func (g *Graph) Edit(children Ref, edits map[string]Entry) Ref {
	defer g.spillIfLarge()
	return g.entries().with(children, edits)
}

// SortForEdit orders names so that the edits of a run of them touch few objects.
func SortForEdit(names []string) {
	type cookied struct {
		cookie uint64
		name   string
	}
	sorted := make([]cookied, len(names))
	for i, name := range names {
		sorted[i] = cookied{filetree.Cookie(name), name}
	}
	slices.SortFunc(sorted, func(a, b cookied) int { return cmp.Compare(a.cookie, b.cookie) })
	for i := range sorted {
		names[i] = sorted[i].name
	}
}

// HardLinks returns the paths of each file that has several.
func (g *Graph) HardLinks(root Root) [][]string { return g.links(root.Links).groups() }

// PutHardLinks returns the Links of a root. The entries of a group must be equal but for their names.
func (g *Graph) PutHardLinks(groups [][]string) Hash {
	l := links{}
	for _, group := range groups {
		l.add(group)
	}
	return g.putLinks(l)
}

// Content takes a file's chunks in order, and holds one span of them at a time.
type Content struct {
	graph *Graph
	// earlier is content that the store has. A span that is as it was there is not stored again.
	earlier Hash
	extents []filetree.Extent
	data    [][]byte
	leaves  []span
	// Stored counts the bytes that are not in holes.
	Stored int64
}

// NewContent starts that of a file, given an earlier entry of it or the zero one.
func (g *Graph) NewContent(earlier Entry) *Content {
	c := &Content{graph: g}
	if earlier.isRegular() {
		c.earlier = earlier.below.Hash
	}
	return c
}

// Add takes the bytes at an index, and keeps them.
func (c *Content) Add(index int64, data []byte) {
	if len(c.extents) > 0 && c.extents[0].Index/spanChunks != index/spanChunks {
		c.finishSpan()
	}
	if data = bytes.TrimRight(data, "\x00"); len(data) > 0 {
		c.extents = append(c.extents, filetree.Extent{Index: index, Size: int64(len(data)), Hash: sha256.Sum256(data)})
		c.data, c.Stored = append(c.data, data), c.Stored+int64(len(data))
	}
}

func (c *Content) finishSpan() {
	g, first := c.graph, c.extents[0].Index/spanChunks*spanChunks
	var before []filetree.Extent
	g.eachExtent(c.earlier, first, first+spanChunks, func(x filetree.Extent) bool {
		before = append(before, x)
		return true
	})
	leaf := leafOf(c.extents)
	if slices.Equal(before, c.extents) {
		c.leaves = append(c.leaves, span{c.extents[0].Index, leaf.object().Hash})
	} else {
		c.leaves = append(c.leaves, span{c.extents[0].Index, g.put(leaf)})
		for i, x := range c.extents {
			g.chunks[x.Hash], g.freshBytes = c.data[i], g.freshBytes+cap(c.data[i])
		}
		g.spillIfLarge()
	}
	c.extents, c.data = nil, nil
}

// Finish returns what is below the file's entry.
func (c *Content) Finish() Ref {
	if len(c.extents) > 0 {
		c.finishSpan()
	}
	return c.graph.putBranches(c.leaves)
}

// TakeChunks returns the bytes that Content has been given since the last call, for Spill.
func (g *Graph) TakeChunks() map[Hash][]byte {
	taken := g.chunks
	g.chunks = map[Hash][]byte{}
	return taken
}

// ChunkBytes returns the size of what TakeChunks would.
func (g *Graph) ChunkBytes() (size int64) {
	for _, data := range g.chunks {
		size += int64(len(data))
	}
	return size
}

// Placement says where in a root's files a tree goes.
type Placement struct {
	// Path is empty for the top directory, which keeps its attributes.
	Path string
	// Replace drops all at the path that the tree lacks. Without it, directories merge.
	Replace bool
	// UID and GID own the directories on the way that have to be made.
	UID, GID uint32
	Now      time.Time
}

// Place returns a root with the files of another at a path.
func (g *Graph) Place(into, tree Root, p Placement) (Root, error) {
	var names []string
	if p.Path != "" {
		names = strings.Split(p.Path, "/")
	}
	// way is the tree under the directories that lead to it.
	way, old := tree.Files, into.Files
	for i, name := range names {
		if old = g.child(old, name); old.exists() && !old.isDir() {
			return into, fmt.Errorf("%s is %w", strings.Join(names[:i+1], "/"), fabric.ErrNotDir)
		}
	}
	if !p.Replace {
		if path := g.hiddenDir(p.Path, old, way); path != "" {
			return into, fmt.Errorf("%s %w with files in it, and would become a file; remove it first, or pass --delete", path, fabric.ErrIsDir)
		}
		way = g.cover(old, way, false)
	}
	if p.Path == "" {
		way.attributes = old.attributes
	}
	for i, name := range slices.Backward(names) {
		way.Name = name
		way = g.withChildren(entryOf("", &fabric.Inode{Mode: unix.S_IFDIR | 0o755, UID: p.UID, GID: p.GID, Modified: p.Now}), map[string]Entry{names[i]: way})
	}
	placed, added := into, links{}
	placed.Files = g.graft(into.Files, way, names, func(Entry) instant { return instantOf(p.Now) })
	for _, group := range g.links(tree.Links).groups() {
		group = slices.Clone(group)
		for i := range group {
			group[i] = join(p.Path, group[i])
		}
		added.add(group)
	}
	placed.Links = g.combineLinks(placed.Files, g.links(into.Links), added, func(path string) bool {
		inTree, below := strings.CutPrefix(path, join(p.Path, ""))
		return below && g.at(tree.Files, inTree).exists()
	})
	return placed, g.err
}

// hiddenDir returns the path of a directory with entries that another kind of file would cover.
func (g *Graph) hiddenDir(path string, lower, upper Entry) (found string) {
	if lower.children().Count == 0 || !upper.exists() {
		return ""
	} else if !upper.isDir() {
		return path
	}
	g.entries().diff(lower.below, upper.below, func(name string, below, above Entry) {
		found = cmp.Or(found, g.hiddenDir(join(path, name), below, above))
	})
	return found
}
