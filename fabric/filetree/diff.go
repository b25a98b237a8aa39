package filetree

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// revision is a file that a layer has copied up or made: as it was, and as the
// layer has it. Either is nil where the file has no name.
type revision struct {
	ino          fabric.Ino
	origin, ours *fabric.Inode
}

func unlessOrphaned(n *fabric.Inode) *fabric.Inode {
	if n == nil || n.Orphaned() {
		return nil
	}
	return n
}

func (t *Tree) revisions() func(yield func(revision) bool) {
	return func(yield func(revision) bool) {
		for r := range t.scan(t.layer, []byte{inodeKind}, []byte{inodeKind + 1}) {
			ino, c := inoOf(r.Key), t.decodeCopied(r.Value)
			if !yield(revision{ino, unlessOrphaned(t.decodeInode(ino, c.origin)), unlessOrphaned(t.decodeInode(ino, c.current))}) {
				return
			}
		}
	}
}

func sameAttributes(a, b *fabric.Inode) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && slices.Equal(a.Xattrs, b.Xattrs)
}

// modified leaves out a directory's times, which follow its entries.
func (r revision) modified() bool {
	return r.origin != nil && r.ours != nil && (!sameAttributes(r.origin, r.ours) ||
		!r.ours.IsDir() && (r.origin.Content != r.ours.Content || !r.origin.Modified.Equal(r.ours.Modified)))
}

// namesOnlyIn returns the names that one state of a file has, and another lacks.
func namesOnlyIn(n, other *fabric.Inode) []fabric.Link {
	if n == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(n.Links), func(name fabric.Link) bool {
		return other != nil && slices.Contains(other.Links, name)
	})
}

func (r revision) changed() bool {
	return r.modified() || len(namesOnlyIn(r.origin, r.ours))+len(namesOnlyIn(r.ours, r.origin)) > 0
}

// originOf returns a file as it was when the layer copied it up.
func (t *Tree) originOf(ino fabric.Ino) *fabric.Inode {
	if c, ok := t.inLayer(key(inodeKind, ino)); ok && c.origin != nil {
		return t.decodeInode(ino, c.origin)
	}
	return t.inode(ino)
}

func (t *Tree) currentPath(name fabric.Link) string {
	path, _ := pathOf(name, t.inode)
	return path
}

func (t *Tree) originalPath(name fabric.Link) string {
	path, _ := pathOf(name, t.originOf)
	return path
}

// firstName is the empty name for the root.
func firstName(n *fabric.Inode) fabric.Link {
	return append(slices.Clip(n.Links), fabric.Link{Dir: fabric.RootIno})[0]
}

func (r revision) events() (events []Event) {
	lost, gained := namesOnlyIn(r.origin, r.ours), namesOnlyIn(r.ours, r.origin)
	for i, name := range gained {
		event := Event{Kind: fabric.Added, Ino: r.ino, At: name}
		if i < len(lost) {
			event.Kind, event.From = fabric.Renamed, lost[i]
		}
		events = append(events, event)
	}
	for _, name := range lost[min(len(gained), len(lost)):] {
		events = append(events, Event{Kind: fabric.Removed, Ino: r.ino, At: name})
	}
	if r.modified() {
		events = append(events, Event{Kind: fabric.Modified, Ino: r.ino, At: firstName(r.ours)})
	}
	return events
}

// Changes returns what the layer has changed, with paths from the tree's root.
func (t *Tree) Changes() (changes []fabric.LayerChange, err error) {
	for r := range t.revisions() {
		for _, e := range r.events() {
			changes = append(changes, e.Change(t.originalPath, t.currentPath))
		}
	}
	return changes, t.err
}
