package merkle

import (
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// applier goes through the differences of two trees, in an order in which a Batch can carry them out.
// A file or directory that is gone in one place, and the same in another, is moved.
type applier struct {
	*Graph
	// batch is nil if the changes are only listed.
	batch   *filetree.Batch
	changes []fabric.LayerChange

	detached  []*detached
	movable   map[Entry][]*detached
	additions []func()
}

type detached struct {
	filetree.Detached
	entry Entry
	path  string
	moved bool
}

// ApplyFiles makes the files in a batch, which are those of one root, those of another.
func (g *Graph) ApplyFiles(batch *filetree.Batch, from, to Root) {
	a := &applier{Graph: g, batch: batch}
	fromFiles, toFiles, joins := a.prepareLinks(from, to)
	a.run(fromFiles, toFiles)
	for _, link := range joins {
		link()
	}
}

func (a *applier) run(from, to Entry) {
	a.movable = map[Entry][]*detached{}
	a.update(fabric.RootIno, "", from, to)
	for _, add := range a.additions {
		add()
	}
	for _, d := range a.detached {
		if !d.moved {
			a.remove(d)
		}
	}
}

// inPlace reports whether one file can be changed into another.
func inPlace(from, to Entry) bool {
	return from.exists() && from.fileType() == to.fileType() && from.target == to.target && from.device == to.device
}

func (a *applier) note(kind fabric.Difference, path, from string) {
	a.changes = append(a.changes, fabric.LayerChange{Kind: kind, Path: path, From: from})
}

func (a *applier) find(name fabric.Link) fabric.Ino {
	if a.batch == nil {
		return 0
	}
	return a.batch.Find(name)
}

func (a *applier) update(ino fabric.Ino, path string, from, to Entry) {
	rewritten := !to.isDir() && from.content != to.content
	if from.attributes != to.attributes || rewritten || !to.isDir() && from.modified != to.modified {
		a.note(fabric.Modified, path, "")
	}
	if a.batch != nil && rewritten {
		a.batch.SetContent(ino, to.Size, a.extents(to))
	}
	if a.batch != nil && (rewritten || from.attributes != to.attributes || from.modified != to.modified) {
		a.batch.SetAttributes(ino, a.inode(to))
	}
	a.entries().diff(from.children(), to.children(), func(name string, was, now Entry) {
		at, path := fabric.Link{Dir: ino, Name: name}, join(path, name)
		if inPlace(was, now) {
			a.update(a.find(at), path, was, now)
			return
		}
		if was.exists() {
			d := a.detach(at, path, was)
			a.detached, was.Name = append(a.detached, d), ""
			if !d.Linked {
				a.movable[was] = append(a.movable[was], d)
			}
		}
		if now.exists() {
			a.additions = append(a.additions, func() { a.add(at, path, now) })
		}
	})
}

func (a *applier) detach(at fabric.Link, path string, e Entry) *detached {
	d := &detached{entry: e, path: path}
	if a.batch != nil {
		d.Detached = a.batch.Detach(at)
	}
	return d
}

func (a *applier) add(at fabric.Link, path string, e Entry) {
	e.Name = ""
	if same := a.movable[e]; len(same) > 0 {
		a.movable[e], same[0].moved = same[1:], true
		a.note(fabric.Renamed, path, same[0].path)
		if a.batch != nil {
			a.batch.Move(same[0].Detached, at)
		}
		return
	}
	var ino fabric.Ino
	a.note(fabric.Added, path, "")
	if a.batch != nil {
		ino = a.batch.Make(at, a.inode(e), a.extents(e))
	}
	for child := range a.entries().from(e.children(), position{}) {
		if child.exists() {
			a.add(fabric.Link{Dir: ino, Name: child.Name}, join(path, child.Name), child)
		}
	}
}

func (a *applier) remove(d *detached) {
	for child := range a.entries().from(d.entry.children(), position{}) {
		if child.exists() {
			a.remove(a.detach(fabric.Link{Dir: d.Ino, Name: child.Name}, join(d.path, child.Name), child))
		}
	}
	a.note(fabric.Removed, d.path, "")
	if a.batch != nil {
		a.batch.Remove(d.Detached)
	}
}

func (a *applier) linkAt(path string) fabric.Link {
	var at fabric.Link
	for name := range strings.SplitSeq(path, "/") {
		dir := fabric.RootIno
		if at.Dir != 0 {
			dir = a.find(at)
		}
		at = fabric.Link{Dir: dir, Name: name}
	}
	return at
}

// prepareLinks unlinks the names that are to leave their file. It returns both trees
// without those, and without the names that are to join one, and the calls that add these.
func (a *applier) prepareLinks(from, to Root) (fromFiles, toFiles Entry, joins []func()) {
	before, after := a.links(from.Links), a.links(to.Links)
	fromFiles, toFiles = from.Files, to.Files
	stays := func(path string) bool { return inPlace(a.at(fromFiles, path), a.at(to.Files, path)) }
	anchorOf := func(group []string) string { return group[max(slices.IndexFunc(group, stays), 0)] }
	for _, group := range before.groups() {
		anchor := anchorOf(group)
		for _, path := range group {
			if path != anchor && (!stays(path) || after.first(path) != after.first(anchor)) {
				a.batch.Remove(a.batch.Detach(a.linkAt(path)))
				fromFiles = a.without(fromFiles, path)
			}
		}
	}
	for _, group := range after.groups() {
		anchor := anchorOf(group)
		for _, path := range group {
			if path != anchor && (!stays(path) || before.first(path) != before.first(anchor)) {
				toFiles = a.without(toFiles, path)
				joins = append(joins, func() { a.batch.Link(a.find(a.linkAt(anchor)), a.linkAt(path)) })
			}
		}
	}
	return fromFiles, toFiles, joins
}
