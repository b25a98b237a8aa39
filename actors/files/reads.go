package files

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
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

// inodeSeen is a state that a read has found ahead of the feed.
type inodeSeen struct {
	messages.OnCleanupLane
	node  messages.NodeID
	inode *fabric.Inode
}

// readFor has a worker read for a request, which fails if the read does. The read returns a message for the actor, or nil.
func (a *Actor) readFor(m messages.Request, space string, read func(fabric.FileView) (messages.Message, error)) error {
	a.Go(func(ctx context.Context) (result messages.Message) {
		err := a.view(ctx, m.Token().Deadline(), space, func(v fabric.FileView) (err error) {
			result, err = read(v)
			return err
		})
		if err == nil {
			return result
		} else if ctx.Err() == nil { // else the actor has crashed, and gets the request again
			m.Token().Fail(err)
		}
		return nil
	})
	return vfs.ErrParked
}

// answerFrom has the worker answer too.
func (a *Actor) answerFrom(m messages.Request, space string, read func(fabric.FileView) (messages.Reply, error)) error {
	a.Go(func(ctx context.Context) messages.Message {
		var reply messages.Reply
		err := a.view(ctx, m.Token().Deadline(), space, func(v fabric.FileView) (err error) {
			reply, err = read(v)
			return err
		})
		if ctx.Err() == nil {
			m.Token().Finish(reply, err)
		}
		return nil
	})
	return vfs.ErrParked
}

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
		return cmp.Or(a.checkPath(m, dir), error(fabric.ErrNotFound))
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
	return cmp.Or(a.checkPath(m.Lookup, dir), error(fabric.ErrNotFound))
}

func (a *Actor) lookupStored(m *messages.Lookup, dir *node) error {
	result := &lookedUp{Lookup: m, batches: a.batches}
	return a.readFor(m, dir.space, func(v fabric.FileView) (messages.Message, error) {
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
		return nil, cmp.Or(a.checkPath(m.Lookup, dir), error(fabric.ErrNotFound))
	case m.inode == nil: // another directory may have this one's name by now
		return nil, cmp.Or(a.CatchUp(m.Lookup, dir, false), error(fabric.ErrNotFound))
	}
	n, entry := a.entry(dir.space, m.Name, m.inode)
	a.markBehindIf(n, m.batches != a.batches)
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

func (a *Actor) read(m *messages.Read, n *node) (messages.Reply, error) {
	if n.log == nil {
		return a.readAhead(m, n)
	} else if n.log.HasCopy() {
		if err := a.awaitCommit(m, n, editlog.Retry); err != nil {
			return nil, err
		}
	}
	return nil, a.readStored(m, n)
}

// readStored asks the store for just the bytes of one request.
func (a *Actor) readStored(m *messages.Read, n *node) error {
	var overlay editlog.Overlay
	offset, known, buffered := int64(m.Offset), int64(n.attr().Size), n.log != nil
	if buffered {
		overlay = n.log.Overlay(offset, min(offset+int64(m.Size), known))
	}
	return a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		size := known
		if !buffered {
			// Another mount's commit may be ahead of the feed, and its bytes must come with its size.
			// The kernel learns of a smaller one from a short read.
			stored, err := v.Inode(n.ino)
			if size = stored.Size; err != nil {
				return nil, err
			} else if size > known {
				a.Post(messages.Files, &inodeSeen{node: n.ID, inode: &stored})
				a.Kernel.Invalidate(messages.Invalidation{Attrs: []messages.StaleNode{{Node: n.ID}}}, nil)
			}
		}
		data := a.Slots.Buffers.Get(int(max(0, min(int64(m.Size), size-offset))))
		err := v.ReadAt(n.ino, data, offset)
		overlay.Apply(data, offset)
		return data, err
	})
}

func (a *Actor) seek(m *messages.Seek, n *node) error {
	if err := a.awaitCommit(m, n, editlog.RetryIfCommitted); err != nil {
		return err
	}
	return a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		position, err := v.Seek(n.ino, m.Offset, m.Hole)
		return messages.Position(position), err
	})
}
