package files

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// The feed only says which files have changed. Those that the kernel holds are
// read again, and the difference decides what it has to drop. That is right for
// a scratch layer too, where a change to the base may make none.

const (
	reloadBatch = 256
	reloadRetry = 250 * time.Millisecond
)

// feed is what the actor knows of the change feed.
type feed struct {
	// batches counts those that it has brought, positions has each space's last
	// change in them, and gapAt is when it last lost some.
	batches   uint64
	positions map[string]fabric.Seq
	gapAt     time.Time
	// behind has the nodes that have changed, each with the count of marks at its last change.
	behind map[*node]uint64
	marks  uint64
	// toReload has those of them that no worker is reading.
	toReload  map[*node]struct{}
	reloading bool
}

type (
	// inodesRead is a worker's result. An inode is nil if its file is no more.
	inodesRead struct {
		messages.OnCleanupLane
		nodes  []*node
		inodes []*fabric.Inode
		err    error
		// marks is the count when the read began.
		marks uint64
		// request, if set, is served again.
		request messages.Request
		waited  horizon
	}
	reloadDue struct{ messages.OnCleanupLane }
)

// view reads from the store. It is for workers.
func (a *Actor) view(ctx context.Context, deadline time.Time, space string, read func(fabric.FileView) error) error {
	files, ok := a.Backend.(fabric.Files)
	if !ok {
		return messages.ErrUnsupported
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	// Ahead of the deadline, so that a dead store is known as such by then.
	defer a.ProbeIfSlow(space, a.Slots.Deadlines.Lookup*4/5).Stop()
	switch err := files.ViewFiles(ctx, space, read); {
	case err == nil, errors.Is(err, fabric.ErrNotFound), errors.Is(err, fabric.ErrStale), errors.Is(err, fabric.ErrPastEnd):
		return err
	case fabric.IsBucketError(err): // which is no reason to doubt the store
		return err
	case ctx.Err() != nil:
		return messages.ErrTimeout
	default:
		return a.ReadFailed(space, err)
	}
}

// readInodes is for a worker, and for nodes of one space.
func (a *Actor) readInodes(ctx context.Context, deadline time.Time, nodes []*node) ([]*fabric.Inode, error) {
	inodes := make([]*fabric.Inode, len(nodes))
	return inodes, a.view(ctx, deadline, nodes[0].space, func(v fabric.FileView) error {
		clear(inodes)
		for i, n := range nodes {
			if inode, err := v.Inode(n.ino); err == nil {
				inodes[i] = &inode
			} else if !errors.Is(err, fabric.ErrStale) {
				return err
			}
		}
		return nil
	})
}

// refresh reads nodes again, for a request or for none.
func (a *Actor) refresh(m messages.Request, deadline time.Time, nodes []*node) {
	result := &inodesRead{nodes: nodes, marks: a.marks, request: m, waited: horizon{a.waited.edit, cmp.Or(a.waited.mark, a.marks)}}
	a.Go(func(ctx context.Context) messages.Message {
		result.inodes, result.err = a.readInodes(ctx, deadline, nodes)
		return result
	})
}

func (a *Actor) inodesRead(m *inodesRead) {
	for i, n := range m.nodes {
		if m.err != nil {
			a.markBehindIf(n, m.request == nil)
			continue
		}
		a.update(n, m.inodes[i])
		if a.behind[n] <= m.marks {
			delete(a.behind, n)
		}
	}
	switch {
	case m.request == nil && m.err != nil:
		a.After(reloadRetry, &reloadDue{})
	case m.request == nil:
		a.reloading = false
	case m.err != nil:
		m.request.Token().Fail(m.err)
	default:
		a.resume(m.request, m.waited)
	}
}

// needInode returns nil if a node's inode is known, and else has the request served again once it is.
func (a *Actor) needInode(m messages.Request, n *node) error {
	if n.inode != nil {
		return nil
	} else if n.gone {
		return fabric.ErrStale
	}
	a.refresh(m, m.Token().Deadline(), []*node{n})
	return vfs.ErrParked
}

// needCurrent is likewise for the nodes that had changed before the request came.
func (a *Actor) needCurrent(m messages.Request, nodes []*node) error {
	limit := cmp.Or(a.waited.mark, a.marks)
	due := slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return a.behind[n] == 0 || a.behind[n] > limit })
	if len(due) == 0 || !a.Online(due[0].space) {
		return nil
	}
	a.refresh(m, m.Token().Deadline(), due)
	return vfs.ErrParked
}

// checkPath returns nil unless the kernel may have come to a node by a name that another mount has taken away.
func (a *Actor) checkPath(m messages.Request, n *node) error {
	lineage := a.lineage(n)
	if err := a.needCurrent(m, lineage); err != nil {
		return err
	}
	return a.CheckPath(m, n, slices.ContainsFunc(lineage, a.mayBeMisnamed))
}

// mayBeMisnamed is true of a node without a name too. The kernel keeps a name until it has the reply to this
// mount's own rename, which other mounts may show sooner, and a crash can lose the order to drop one.
func (a *Actor) mayBeMisnamed(n *node) bool {
	return !n.displaced.IsZero() || n.ino != fabric.RootIno && len(n.names) == 0 ||
		n.inode != nil && slices.ContainsFunc(n.names, func(name messages.Name) bool { return !a.hasName(n, name) })
}

// markBehindIf has a node read again.
func (a *Actor) markBehindIf(n *node, mayHaveChanged bool) {
	if mayHaveChanged && a.Has(n) {
		a.marks++
		a.toReload[n], a.behind[n] = struct{}{}, a.marks
	}
}

func (a *Actor) changed(m *messages.FilesChanged) {
	a.batches++
	if m.Gap {
		// The store may have been put back to an earlier state, so versions say nothing.
		for _, n := range a.Nodes {
			if n.inode != nil {
				n.beforeGap = n.inode.Version
			}
			n.inode, n.gone = nil, false
			a.markBehindIf(n, true)
		}
		a.newDirs.Purge()
		a.gapAt, a.positions = time.Now(), map[string]fabric.Seq{}
	}
	for _, change := range m.Changes {
		a.positions[change.Space] = change.Seq
		for _, name := range change.Files.Names {
			if dir := a.inodes[address{change.Space, name.Dir}]; dir != nil {
				dir.nameChanges++
			}
		}
		for _, inode := range change.Files.Inodes {
			if n := a.inodes[address{change.Space, inode.Ino}]; n != nil {
				a.markBehindIf(n, n.inode == nil || n.inode.Version < inode.Version)
			}
		}
	}
}

// reload reads the next of the nodes that are behind, unless that is under way.
func (a *Actor) reload() {
	if a.reloading || len(a.toReload) == 0 {
		return
	}
	var batch []*node
	for n := range a.toReload {
		if len(batch) > 0 && n.space != batch[0].space {
			continue
		}
		delete(a.toReload, n)
		if batch = append(batch, n); len(batch) == reloadBatch {
			break
		}
	}
	a.reloading = true
	a.refresh(nil, time.Now().Add(a.Slots.Deadlines.Readdir), batch)
}

// update takes a state of a file, nil if it is gone, and invalidates what the kernel has of an older one.
func (a *Actor) update(n *node, inode *fabric.Inode) {
	old, wasClosed := n.inode, a.isClosed(n)
	switch {
	case !a.Has(n), inode == nil && n.gone, inode != nil && old != nil && inode.Version <= old.Version:
		return
	case inode != nil:
		n.inode = inode
	case old != nil:
		// The kernel may hold it with no handle, as it does an open FIFO.
		n.inode = new(*old)
		n.inode.Links = nil
	}
	n.gone = inode == nil
	if !n.gone && inode.Version < n.beforeGap {
		a.setBack(n)
	}
	n.beforeGap = 0
	switch {
	case old == nil && !n.gone && a.gapAt.IsZero() && n.openAt(inode.Version):
		// A restart has found it unchanged. An invalidation would make the kernel
		// ignore the size that it may be asking for, and cut a read short.
		n.pagesStale = true
	case !n.gone && (old == nil || old.Content != inode.Content):
		a.invalidatePages(n)
		fallthrough
	default:
		a.invalidateAttr(n)
	}
	if !wasClosed && a.isClosed(n) {
		a.dropNamesIn(n)
	}
	for _, name := range slices.Clone(n.names) {
		if n.gone || !a.hasName(n, name) {
			a.Stale.Entries = append(a.Stale.Entries, name)
			n.displaced = time.Now()
			a.setName(name, nil)
		}
	}
	n.updateSize()
	a.keepIfOrphaned(n)
}

// setBack is for a file that has lost commits. What its writers have written since would land around the loss.
func (a *Actor) setBack(n *node) {
	for _, h := range n.Handles {
		if h.Flags.Write && !h.failed {
			h.failed, h.cause = true, fmt.Errorf("%w: the store has gone back to an earlier state of it", fabric.ErrStale)
			a.SaveHandle(h)
		}
	}
	if n.log != nil && n.log.Committing() == 0 {
		a.failEdits(n, fabric.ErrStale)
	}
}

// openAt reports whether the file has a handle that was opened at a version.
func (n *node) openAt(version uint64) bool {
	return n.log == nil && slices.ContainsFunc(n.Handles, func(h *handle) bool { return h.version == version })
}

func (n *node) updateSize() {
	if n.log != nil && n.inode != nil {
		n.log.SetStoredSize(n.inode.Size)
	}
}

func (a *Actor) invalidateAttr(n *node) {
	stale := messages.StaleNode{Node: n.ID}
	if len(n.names) > 0 {
		stale.Name = n.names[0]
	}
	a.Stale.Attrs = append(a.Stale.Attrs, stale)
}

// invalidatePages leaves it to the next open, unless the file is open now.
func (a *Actor) invalidatePages(n *node) {
	a.streams.Remove(n)
	n.pagesStale, n.droppedBy = true, 0
	if len(n.Handles) > 0 {
		a.Stale.Pages = append(a.Stale.Pages, n.ID)
	}
}
