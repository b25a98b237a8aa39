package files

import (
	"cmp"
	"time"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const errEarlier messages.Error = "an earlier write to this file failed; see .errors"

// handle is an open file or directory.
type handle struct {
	vfs.Handle[*node]
	// user has opened it. The pages of a mapping are written back in nobody's name.
	user uint32
	// failed is set once edits were lost while it was open for writing. It takes
	// no more, and every close and fsync says so.
	failed bool
	// version is the file's at the open, which the kernel has been brought up to.
	version uint64
	cause   error   `ledger:"-"`
	listing listing `ledger:"-"`
}

func (h *handle) failure() error {
	if !h.failed {
		return nil
	}
	return messages.Weighted(cmp.Or(h.cause, error(errEarlier)), messages.Quiet)
}

// notePagesDropped is for any request on the handle, which shows that the kernel has finished its open.
func (h *handle) notePagesDropped() {
	if n := h.Node; n.droppedBy == h.ID {
		n.pagesStale, n.droppedBy = false, 0
	}
}

func (a *Actor) open(m *messages.Open, n *node) (messages.Reply, error) {
	if err := a.checkPath(m, n); err != nil {
		return nil, err
	} else if n.gone {
		return nil, messages.Weighted(fabric.ErrStale, messages.Quiet)
	}
	err := a.permit(m.Origin, n, vfs.Wants(m.Flags.Read, m.Flags.Write, m.Execute))
	if m.Flags.Write {
		err = cmp.Or(a.writeRefusal(n), err)
	}
	if err != nil {
		return nil, err
	}
	if n.pagesStale && !n.inode.IsDir() && !a.Online(n.space) && a.waited.mark == 0 {
		// Its bytes will come from the store, and no feed brings the size that goes with them.
		a.markBehindIf(n, true)
		a.refresh(m, m.Deadline(), []*node{n})
		return nil, vfs.ErrParked
	}
	if m.Flags.Truncate && m.BeginCommit() {
		a.addEdits(n, m.Origin.Unique, m.Origin.UID, fabric.FileEdit{Kind: fabric.Resize, Time: time.Now(), Demote: m.Flags.Demote})
	}
	opened := a.addHandle(n, m.Flags, m.Origin.UID)
	opened.PagesValid, opened.ListingLasts = !n.pagesStale, n.inode.IsDir() && a.isImmutable(n)
	if n.pagesStale {
		// The kernel ignores a new size if any invalidation comes while it asks for that, and
		// then cuts the read short. So an open waits for those under way, and adds none.
		n.droppedBy, a.Stale.Strict = opened.Handle, !n.inode.IsDir()
	}
	return opened, nil
}

func (a *Actor) addHandle(n *node, flags messages.OpenFlags, user uint32) messages.Opened {
	opened := a.AddHandle(&handle{Handle: vfs.Handle[*node]{Flags: flags}, user: user, version: n.inode.Version}, n)
	a.keepIfOrphaned(n)
	return opened
}

// Close implements vfs.Tree.
func (a *Actor) Close(h *handle) {
	if h.Flags.Write && h.Node.log != nil {
		a.requestCommit(h.Node)
	}
	a.keepListing(h, listing{})
	a.RemoveHandle(h)
	if len(h.Node.Handles) == 0 {
		a.streams.Remove(h.Node)
	}
	a.keepIfOrphaned(h.Node)
}

// keepIfOrphaned keeps a file that has lost its last name for as long as it is open
// here. Another mount that lets go of it shortens the lease, and this one renews it.
func (a *Actor) keepIfOrphaned(n *node) {
	_, kept := a.orphans[n]
	switch orphaned := n.inode != nil && n.inode.Orphaned() && !n.gone; {
	case orphaned && len(n.Handles) > 0:
		a.orphans[n] = struct{}{}
		if time.Until(n.inode.KeptUntil) < fabric.FileLease/2 && time.Since(n.kept) > fabric.FileGrace/4 {
			a.keep(n, fabric.FileLease)
		}
		a.tickSoon()
	case kept:
		delete(a.orphans, n)
		if orphaned {
			a.keep(n, fabric.FileGrace)
		}
	}
}

func (a *Actor) keep(n *node, lease time.Duration) {
	if a.Online(n.space) {
		n.kept = time.Now()
		_ = a.send(a.OwnSlot(messages.OpKeep, messages.Origin{}, a.Path(n)), n, fabric.KeepFile{Ino: n.ino, For: lease}, nil) // ErrParked
	}
}
