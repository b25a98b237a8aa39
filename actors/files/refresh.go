package files

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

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

// view reads from the store. It is for workers.
func (a *Actor) view(ctx context.Context, deadline time.Time, space string, read func(fabric.FileView) error) error {
	files, ok := a.Backend.(fabric.Files)
	if !ok {
		return messages.ErrUnsupported
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	// Reported ahead of the deadline, so that a dead store is known as such by then.
	slow := time.AfterFunc(a.Slots.Deadlines.Lookup*4/5, func() {
		a.links.Post(messages.Connection, &messages.Trouble{Err: messages.Error("a read from the store is overdue"), Doubtful: true})
	})
	defer slow.Stop()
	switch err := files.ViewFiles(ctx, space, read); {
	case err == nil, errors.Is(err, fabric.ErrNotFound), errors.Is(err, fabric.ErrStale), errors.Is(err, fabric.ErrPastEnd):
		return err
	case ctx.Err() != nil:
		return messages.ErrTimeout
	default:
		// Not wrapped: whatever the store said, the caller's input is not at fault.
		err = fmt.Errorf("read from the store: %s", err.Error())
		a.links.Post(messages.Connection, &messages.Trouble{Err: err, Doubtful: true})
		return err
	}
}

// fetch parks a request while a worker reads for it, and then goes on with next.
func (a *Actor) fetch(m messages.Request, space string, read func(fabric.FileView) error, next func() error) error {
	a.links.Go(func(ctx context.Context) messages.Message {
		err := a.view(ctx, m.Token().Deadline(), space, read)
		return messages.Next(func() {
			a.attempt(m, func() error {
				if err != nil {
					return err
				}
				return next()
			})
		})
	})
	return errParked
}

// readInodes leaves nil the files that are no more.
func readInodes(v fabric.FileView, inos []fabric.Ino) ([]*fabric.Inode, error) {
	inodes := make([]*fabric.Inode, len(inos))
	for i, ino := range inos {
		if inode, err := v.Inode(ino); err == nil {
			inodes[i] = &inode
		} else if !errors.Is(err, fabric.ErrStale) {
			return nil, err
		}
	}
	return inodes, nil
}

// current returns a node whose inode is known, or has the request served again once it is.
func (a *Actor) current(m messages.Request, id messages.NodeID) (*node, error) {
	n := a.nodes[id]
	if n == nil {
		return nil, fabric.ErrStale
	}
	if slot := m.Token(); slot.Span != nil {
		slot.Describe(a.path(n))
	}
	if n.inode != nil {
		return n, nil
	} else if n.gone {
		return nil, fabric.ErrStale
	}
	var found []*fabric.Inode
	heard, marks := a.heard, a.marks
	return nil, a.fetch(m, n.space, func(v fabric.FileView) (err error) {
		found, err = readInodes(v, []fabric.Ino{n.ino})
		return err
	}, func() error {
		a.adoptRead(n, found[0], marks)
		a.doubt(n, heard != a.heard)
		return a.try(m)
	})
}

// doubt has a node read again if the feed may have overtaken what was just read.
func (a *Actor) doubt(n *node, overtaken bool) {
	if overtaken && a.nodes[n.id] == n {
		a.markBehind(n)
	}
}

func (a *Actor) changed(m *messages.FilesChanged) {
	if a.heard++; m.Gap {
		// The store may have been put back to an earlier state, so versions say nothing.
		for _, n := range a.nodes {
			n.inode, n.gone = nil, false
			a.markBehind(n)
		}
		a.gapAt, a.positions = time.Now(), map[string]fabric.Seq{}
	}
	for _, change := range m.Changes {
		a.positions[change.Space] = change.Seq
		for _, inode := range change.Files.Inodes {
			if n := a.inodes[address{change.Space, inode.Ino}]; n != nil {
				a.doubt(n, n.inode == nil || n.inode.Version < inode.Version)
			}
		}
	}
}

// reload reads the next of the outdated nodes, unless that is under way.
func (a *Actor) reload() {
	if a.reloading || len(a.outdated) == 0 {
		return
	}
	var (
		batch []*node
		inos  []fabric.Ino
	)
	for n := range a.outdated {
		if len(batch) > 0 && n.space != batch[0].space {
			continue
		}
		delete(a.outdated, n)
		if batch, inos = append(batch, n), append(inos, n.ino); len(batch) == reloadBatch {
			break
		}
	}
	a.reloading = true
	marks := a.marks
	a.links.Go(func(ctx context.Context) messages.Message {
		var found []*fabric.Inode
		err := a.view(ctx, time.Now().Add(a.Slots.Deadlines.Readdir), batch[0].space, func(v fabric.FileView) (err error) {
			found, err = readInodes(v, inos)
			return err
		})
		return messages.Next(func() {
			for i, n := range batch {
				if a.doubt(n, err != nil); err == nil {
					a.adoptRead(n, found[i], marks)
				}
			}
			if a.reloading = err != nil; a.reloading {
				a.after(reloadRetry, func() { a.reloading = false })
			}
		})
	})
}

// adopt takes a state of a file, nil if it is gone, and outdates what the kernel
// has of an older one.
func (a *Actor) adopt(n *node, inode *fabric.Inode) {
	old := n.inode
	switch {
	case a.nodes[n.id] != n, inode == nil && n.gone, inode != nil && old != nil && inode.Version <= old.Version:
		return
	case inode != nil:
		n.inode = inode
	case old != nil:
		// The kernel may hold it with no handle, as it does an open FIFO.
		n.inode = new(*old)
		n.inode.Links = nil
	}
	if n.gone = inode == nil; !n.gone && (old == nil || old.Content != inode.Content) {
		a.outdatePages(n)
	}
	a.outdateAttr(n)
	for _, name := range slices.Clone(n.names) {
		if n.gone || !a.hasName(n, name) {
			a.stale.Entries = append(a.stale.Entries, name)
			a.name(name, nil)
			n.displaced = time.Now()
		}
	}
	n.measure()
	a.hold(n)
}

func (a *Actor) outdateAttr(n *node) {
	stale := messages.StaleNode{Node: n.id}
	if len(n.names) > 0 {
		stale.Name = n.names[0]
	}
	a.stale.Attrs = append(a.stale.Attrs, stale)
}

// outdatePages leaves it to the next open, unless the file is open now.
func (a *Actor) outdatePages(n *node) {
	n.pagesStale, n.droppedBy = true, 0
	if len(n.handles) > 0 {
		a.stale.Pages = append(a.stale.Pages, n.id)
	}
}

// invalidate hands the kernel what has been gathered, and reports whether that
// is done already.
func (a *Actor) invalidate(done func()) bool {
	if len(a.stale.Attrs)+len(a.stale.Entries)+len(a.stale.Pages) == 0 {
		a.stale = messages.Invalidation{}
		return true
	}
	return a.flushStale(done)
}

// flushStale is invalidate that also waits for what the kernel was handed before.
func (a *Actor) flushStale(done func()) bool {
	stale := a.stale
	a.stale = messages.Invalidation{}
	return a.Kernel.Invalidate(stale, done)
}
