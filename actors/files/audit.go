package files

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// feedGrace is how long the feed has to bring a difference before that counts as drift.
const feedGrace = time.Second

func (a *Actor) scan(m *messages.Getxattr) error {
	n := a.nodes[m.Node]
	switch {
	case n == nil:
		return fabric.ErrStale
	case m.Origin.UID != 0 && m.Origin.UID != a.Owner:
		return layout.ErrDenied
	}
	m.Reclass(a.Slots.Deadlines.Fsync)
	a.links.Send(messages.Audit, &messages.Scan{Slot: m.Slot, At: layout.Location{Role: layout.FilesDir, Space: n.space}})
	return nil
}

// holding is a node with the inode that it had when the comparison began, and the store's.
type holding struct {
	node         *node
	held, stored *fabric.Inode
}

func (a *Actor) recheck(m *messages.RecheckFiles) {
	bySpace, answer := map[string][]holding{}, &messages.Repaired{Pass: m.Pass}
	for _, n := range a.nodes {
		if (m.Space == "" || m.Space == n.space) && n.inode != nil && !n.gone {
			bySpace[n.space] = append(bySpace[n.space], holding{node: n, held: n.inode})
			answer.Checked++
		}
	}
	a.links.Go(func(ctx context.Context) messages.Message {
		var differing []holding
		differing, answer.Err = a.differing(ctx, bySpace)
		var grace time.Duration
		if m.Patient && len(differing) > 0 {
			grace = feedGrace
		}
		return messages.Next(func() { a.after(grace, func() { a.repair(differing, answer) }) })
	})
}

// differing is for a worker.
func (a *Actor) differing(ctx context.Context, bySpace map[string][]holding) (found []holding, err error) {
	for space, all := range bySpace {
		for batch := range slices.Chunk(all, reloadBatch) {
			inos := make([]fabric.Ino, len(batch))
			for i, h := range batch {
				inos[i] = h.held.Ino
			}
			var stored []*fabric.Inode
			if err := a.view(ctx, time.Now().Add(a.Slots.Deadlines.Readdir), space, func(v fabric.FileView) (err error) {
				stored, err = readInodes(v, inos)
				return err
			}); err != nil {
				return nil, err
			}
			for i, h := range batch {
				// The collection of an orphan is not in the feed.
				if h.stored = stored[i]; !sameInode(h.held, h.stored) && (h.stored != nil || !h.held.Orphaned()) {
					found = append(found, h)
				}
			}
		}
	}
	return found, nil
}

// sameInode leaves the times to the version: those that a commit returns differ in form from those read.
func sameInode(held, stored *fabric.Inode) bool {
	gist := func(n fabric.Inode) fabric.Inode {
		n.Accessed, n.Modified, n.Changed, n.KeptUntil = time.Time{}, time.Time{}, time.Time{}, time.Time{}
		n.Links, n.Xattrs = append([]fabric.Link{}, n.Links...), append([]fabric.Xattr{}, n.Xattrs...)
		return n
	}
	return stored != nil && reflect.DeepEqual(gist(*held), gist(*stored))
}

// repair leaves a node that has changed since: that is the feed at work, or a commit of its own.
func (a *Actor) repair(differing []holding, answer *messages.Repaired) {
	for _, h := range differing {
		if n := h.node; n.inode == h.held && a.nodes[n.id] == n {
			if answer.Repaired++; h.stored != nil && h.stored.Version <= h.held.Version {
				n.inode = nil // the store has been put back to an earlier state
			}
			a.adopt(n, h.stored)
		}
	}
	a.stale.Awaited = len(a.stale.Entries)+len(a.stale.Pages) > 0
	if a.invalidate(func() { a.links.Post(messages.Audit, answer) }) {
		a.links.Send(messages.Audit, answer)
	}
}
