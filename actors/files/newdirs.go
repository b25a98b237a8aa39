package files

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// Each new file is looked up first, and most are made in a directory that is new too. For as long as
// all changes to that are this mount's, it knows every name there, and needs no store to find one absent.

const (
	maxNewDirs = 256
	// maxNewNames is for one directory.
	maxNewNames = 4096
)

// newDir has the hashes of all names that a directory has had, up to a version.
type newDir struct {
	version uint64
	names   map[uint64]struct{}
}

// noteNames takes a commit of this mount's.
func (a *Actor) noteNames(space string, op fabric.FileOp, change *fabric.FileChange) {
	if _, makes := op.(fabric.MakeFile); makes && change.Inodes[0].IsDir() {
		a.newDirs.Add(address{space, change.Inodes[0].Ino}, &newDir{change.Inodes[0].Version, map[uint64]struct{}{}})
	}
	for _, inode := range change.Inodes {
		d, isNew := a.newDirs.Get(address{space, inode.Ino})
		if !isNew || d.version+1 != inode.Version || len(d.names) >= maxNewNames {
			continue
		}
		d.version++
		for _, name := range change.Names {
			if name.Dir == inode.Ino {
				d.names[filetree.Cookie(name.Name)] = struct{}{}
			}
		}
	}
}

// lacks reports whether a name is known to be absent from a directory as the mount shows it.
func (a *Actor) lacks(dir *node, name string) bool {
	d, isNew := a.newDirs.Peek(dir.address)
	if !isNew || d.version != dir.inode.Version || a.behind[dir] != 0 || !a.Online(dir.space) {
		return false
	}
	_, had := d.names[filetree.Cookie(name)]
	return !had
}
