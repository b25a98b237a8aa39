package filetree

import (
	"bytes"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// changedEntries yields the entries that the layer has added, removed or pointed at another file.
func (t *Tree) changedEntries() func(yield func([]byte, copied) bool) {
	return func(yield func([]byte, copied) bool) {
		for r := range t.scan(t.layer, []byte{entryKind}, []byte{entryKind + 1}) {
			if c := t.decodeCopied(r.Value); !bytes.Equal(c.origin, c.current) && !yield(r.Key, c) {
				return
			}
		}
	}
}

func (t *Tree) inBase(ino fabric.Ino) *fabric.Inode {
	return unlessOrphaned(t.decodeInode(ino, t.read(t.base, key(inodeKind, ino))))
}

// Conflicts returns the paths that the base has changed, where the layer's own
// changes depend on them. Directories merge; files do not.
func (t *Tree) Conflicts() (paths []string, err error) {
	for key, c := range t.changedEntries() {
		if now := t.read(t.base, key); !bytes.Equal(now, c.origin) && !bytes.Equal(now, c.current) {
			paths = append(paths, t.originalPath(linkOf(key)))
		}
	}
	checked := map[fabric.Ino]bool{fabric.RootIno: true}
	for r := range t.revisions() {
		if !r.changed() {
			continue
		}
		if r.origin != nil {
			paths = append(paths, t.changedInBase(r)...)
		}
		for i := 0; r.ours != nil && i < len(r.ours.Links); i++ {
			paths = append(paths, t.displaced(r.ours.Links[i].Dir, checked)...)
		}
	}
	return paths, t.err
}

// Displaced returns those of the Conflicts that are directories which the base has moved or removed.
func (t *Tree) Displaced() (paths []string, err error) {
	checked := map[fabric.Ino]bool{fabric.RootIno: true}
	for r := range t.revisions() {
		if r.ours == nil || !r.changed() {
			continue
		} else if r.ours.IsDir() {
			paths = append(paths, t.displaced(r.ino, checked)...)
		}
		for _, name := range r.ours.Links {
			paths = append(paths, t.displaced(name.Dir, checked)...)
		}
	}
	return paths, t.err
}

func (t *Tree) changedInBase(r revision) (paths []string) {
	var conflicts bool
	switch theirs := t.inBase(r.ino); {
	case theirs == nil:
		conflicts = r.ours != nil
	case !theirs.IsDir():
		conflicts = theirs.Version != r.origin.Version
	default:
		bothChanged := !sameAttributes(theirs, r.origin) && (r.ours == nil || r.modified() && !sameAttributes(theirs, r.ours))
		conflicts = bothChanged || !slices.Equal(theirs.Links, r.origin.Links)
	}
	if conflicts {
		paths = append(paths, t.originalPath(firstName(r.origin)))
	}
	if r.ours == nil && r.origin.IsDir() {
		for entry := range t.scan(t.base, key(entryKind, r.ino), key(entryKind, r.ino+1)) {
			if _, whitedOut := t.inLayer(entry.Key); !whitedOut {
				paths = append(paths, t.originalPath(linkOf(entry.Key)))
			}
		}
	}
	return paths
}

// displaced returns the directories, from one up, that the base has moved or removed.
func (t *Tree) displaced(ino fabric.Ino, checked map[fabric.Ino]bool) (paths []string) {
	for !checked[ino] {
		checked[ino] = true
		c, _ := t.inLayer(key(inodeKind, ino))
		if origin, theirs := t.decodeInode(ino, c.origin), t.inBase(ino); origin != nil && (theirs == nil || !slices.Equal(theirs.Links, origin.Links)) {
			paths = append(paths, t.originalPath(firstName(origin)))
		}
		if ours := unlessOrphaned(t.inode(ino)); ours != nil {
			ino = firstName(ours).Dir
		}
	}
	return paths
}

// Merge applies the layer to the base. It must have no Conflicts. Growth is then the base's.
func (t *Tree) Merge(now time.Time) (*fabric.FileChange, error) {
	base := New(t.base, nil, t.chunks)
	base.now = time.Unix(0, now.UnixNano())
	// gained has the directories whose entries change, and their gain in subdirectories.
	gained := map[fabric.Ino]int{}
	for key, c := range t.changedEntries() {
		gained[inoOf(key)] += t.countDir(key, c.current) - t.countDir(key, base.get(key))
		base.put(key, c.current)
		base.change.Names = append(base.change.Names, linkOf(key))
	}
	for r := range t.revisions() {
		subdirs, entriesChanged := gained[r.ino]
		theirs := base.inode(r.ino)
		retimed := r.origin != nil && r.ours != nil && !r.origin.Modified.Equal(r.ours.Modified)
		switch {
		case !r.changed() && !entriesChanged && !retimed, r.origin != nil && unlessOrphaned(theirs) == nil:
		case r.ours == nil && r.origin != nil:
			theirs.Links, theirs.Changed = nil, base.now
			base.scheduleReap(theirs, fabric.FileGrace)
			base.save(theirs)
		case r.ours == nil:
		case r.origin != nil && r.ours.IsDir():
			theirs.Subdirs += subdirs
			base.save(mergeDir(r, theirs))
		default:
			t.mergeFile(base, r, theirs)
		}
	}
	for r := range t.revisions() {
		t.events = append(t.events, r.events()...)
	}
	t.growth = base.growth
	return &base.change, t.firstError(base.err)
}

func (t *Tree) countDir(key, entry []byte) int {
	if entry != nil && t.decodeEntry(Record{key, entry}).Type == unix.S_IFDIR {
		return 1
	}
	return 0
}

func mergeDir(r revision, theirs *fabric.Inode) *fabric.Inode {
	if r.modified() {
		theirs.Mode, theirs.UID, theirs.GID, theirs.Xattrs = r.ours.Mode, r.ours.UID, r.ours.GID, r.ours.Xattrs
	}
	if !slices.Equal(r.origin.Links, r.ours.Links) {
		theirs.Links = r.ours.Links
	}
	if theirs.Modified.Equal(r.origin.Modified) || r.ours.Modified.After(theirs.Modified) {
		theirs.Accessed, theirs.Modified = r.ours.Accessed, r.ours.Modified
	}
	if r.ours.Changed.After(theirs.Changed) {
		theirs.Changed = r.ours.Changed
	}
	return theirs
}

func (t *Tree) mergeFile(base *Tree, r revision, theirs *fabric.Inode) {
	if theirs != nil {
		r.ours.Version = max(r.ours.Version, theirs.Version)
	}
	if r.origin == nil || r.origin.Content != r.ours.Content {
		for old := range t.extents(t.base, r.ino, 0, allChunks) {
			t.dropExtent(t.base, old)
		}
		t.copyExtents(r.ino, t.layer, t.base)
	}
	base.save(r.ours)
}

// ReleaseLayer drops the layer's references to chunks. The store then deletes its records.
func (t *Tree) ReleaseLayer() error {
	for _, in := range []Records{t.layer, t.origins} {
		if in == nil {
			continue
		}
		for r := range t.scan(in, []byte{extentKind}, []byte{extentKind + 1}) {
			t.release(r.Value)
		}
	}
	return t.err
}
