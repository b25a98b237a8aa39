package files

import (
	"cmp"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// nameGrace is how long the kernel may go on using a name that it has been told to drop.
const nameGrace = time.Second

// The results of workers. Batches is the feed's count of them when the read began.
type (
	entered struct {
		*messages.Enter
		inode   *fabric.Inode
		batches uint64
	}
	// lookedUp has no inode if the name is absent.
	lookedUp struct {
		*messages.Lookup
		inode   *fabric.Inode
		batches uint64
	}
)

func (a *Actor) enter(m *messages.Enter) (messages.Reply, error) {
	result := &entered{Enter: m, batches: a.batches}
	if n := a.inodes[address{m.Space, fabric.RootIno}]; n != nil && n.inode != nil {
		result.inode = n.inode
		return a.entered(result), nil
	}
	return nil, a.readFor(m, m.Space, func(v fabric.FileView) (messages.Message, error) {
		root, err := v.Inode(fabric.RootIno)
		result.inode = &root
		return result, err
	})
}

func (a *Actor) entered(m *entered) messages.Entry {
	n := a.nodeOf(m.Space, m.inode)
	a.markBehindIf(n, m.batches != a.batches)
	return n.Entry(n.attr(), n.location())
}

// lookup asks the store for any name that may exist: the kernel has cached what was found before.
func (a *Actor) lookup(m *messages.Lookup, dir *node) error {
	switch err := a.permit(m.Origin, dir, unix.X_OK); {
	case len(m.Name.Name) > fabric.MaxFileName:
		return fabric.ErrNameTooLong
	case !dir.inode.IsDir():
		return fabric.ErrNotDir
	case err != nil:
		return err
	case m.CaughtUp(): // after a miss
		return a.missed(m, dir)
	case a.lacks(dir, m.Name.Name):
		if err := a.CatchUp(&foundAbsent{m}, dir, true); err != nil {
			return err
		}
	}
	return a.lookupStored(m, dir)
}

// foundAbsent is a lookup of a name that a new directory lacked before the mount caught up.
type foundAbsent struct{ *messages.Lookup }

func (a *Actor) foundAbsent(m *foundAbsent, dir *node) error {
	if !a.lacks(dir, m.Name.Name) {
		return a.lookupStored(m.Lookup, dir)
	}
	return a.missed(m.Lookup, dir)
}

// missed is for a name that is absent, once the mount has caught up.
func (a *Actor) missed(m *messages.Lookup, dir *node) error {
	return cmp.Or(a.checkPath(m, dir), error(fabric.ErrNotFound))
}

func (a *Actor) lookupStored(m *messages.Lookup, dir *node) error {
	batches := a.batches
	return a.readFor(m, dir.space, func(v fabric.FileView) (messages.Message, error) {
		result := &lookedUp{Lookup: m, batches: batches} // anew, since a view may be read again
		inode, err := v.Lookup(fabric.Link{Dir: dir.ino, Name: m.Name.Name})
		if errors.Is(err, fabric.ErrNotFound) {
			return result, nil
		}
		result.inode = &inode
		return result, err
	})
}

func (a *Actor) lookedUp(m *lookedUp, dir *node) (messages.Reply, error) {
	switch err := a.permit(m.Origin, dir, unix.X_OK); {
	case err != nil: // it has been closed meanwhile
		return nil, err
	case m.inode == nil && a.isImmutable(dir):
		return nil, messages.NeverThere{}
	case m.inode == nil && dir.ino == fabric.RootIno:
		return nil, cmp.Or(a.CheckPath(m, dir, false), error(fabric.ErrNotFound))
	case m.inode == nil && m.CaughtUp():
		return nil, a.missed(m.Lookup, dir)
	case m.inode == nil: // another directory may have this one's name by now
		return nil, cmp.Or(a.CatchUp(m.Lookup, dir, false), error(fabric.ErrNotFound))
	}
	n, entry := a.entry(dir.space, m.Name, m.inode)
	a.markBehindIf(n, m.batches != a.batches)
	a.recent.Add(n, struct{}{})
	if a.isClosed(n) {
		a.enterClosed(m.Slot, entry)
		return nil, vfs.ErrParked
	}
	return entry, nil
}

// entry returns the one for a name that the store has shown.
func (a *Actor) entry(space string, name messages.Name, inode *fabric.Inode) (*node, messages.Entry) {
	n := a.nodeOf(space, inode)
	entry := n.Entry(n.attr(), n.location())
	entry.Volatile = !a.hasName(n, name)
	if !entry.Volatile {
		a.setName(name, n)
		if time.Since(n.displaced) > nameGrace {
			n.displaced = time.Time{}
		}
	}
	return n, entry
}
