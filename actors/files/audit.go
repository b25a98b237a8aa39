package files

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// feedGrace is how long the feed has to bring a difference before that counts as drift.
	feedGrace = time.Second
	// maxRecent is how many nodes a sentinel compares.
	maxRecent = 128
)

// difference is a node with the inode that it had when the comparison began, and the store's.
type difference struct {
	node         *node
	held, stored *fabric.Inode
}

// rechecked is a worker's result.
type rechecked struct {
	messages.OnCleanupLane
	differences []difference
	answer      *messages.Repaired
}

func (a *Actor) recheck(m *messages.RecheckFiles) {
	bySpace, held := map[string][]*node{}, map[*node]*fabric.Inode{}
	nodes := maps.Values(a.Nodes)
	if m.Recent {
		nodes = slices.Values(a.recent.Keys())
	}
	for n := range nodes {
		if (m.Space == "" || m.Space == n.space) && n.inode != nil && !n.gone && a.Has(n) {
			bySpace[n.space], held[n] = append(bySpace[n.space], n), n.inode
		}
	}
	a.Go(func(ctx context.Context) messages.Message {
		result := &rechecked{answer: &messages.Repaired{Pass: m.Pass, ScanReport: messages.ScanReport{Checked: len(held)}}}
		result.differences, result.answer.Err = a.compare(ctx, bySpace, held)
		if m.WaitForFeed && len(result.differences) > 0 {
			a.After(feedGrace, result)
			return nil
		}
		return result
	})
}

// compare is for a worker.
func (a *Actor) compare(ctx context.Context, bySpace map[string][]*node, held map[*node]*fabric.Inode) (found []difference, err error) {
	for _, nodes := range bySpace {
		for batch := range slices.Chunk(nodes, reloadBatch) {
			stored, err := a.readInodes(ctx, time.Now().Add(a.Slots.Deadlines.Readdir), batch)
			if err != nil {
				return nil, err
			}
			for i, n := range batch {
				// The collection of an orphan is not in the feed.
				if !sameInode(held[n], stored[i]) && (stored[i] != nil || !held[n].Orphaned()) {
					found = append(found, difference{n, held[n], stored[i]})
				}
			}
		}
	}
	return found, nil
}

// sameInode leaves the times to the version: those that a commit returns differ in form from those read.
func sameInode(held, stored *fabric.Inode) bool {
	gist := func(n fabric.Inode) fabric.Inode {
		n.Accessed, n.Modified, n.Changed, n.KeptUntil, n.Born = time.Time{}, time.Time{}, time.Time{}, time.Time{}, time.Time{}
		n.Links, n.Xattrs = append([]fabric.Link{}, n.Links...), append([]fabric.Xattr{}, n.Xattrs...)
		return n
	}
	return stored != nil && reflect.DeepEqual(gist(*held), gist(*stored))
}

// repair leaves a node that has changed since: that is the feed at work, or a commit of its own.
func (a *Actor) repair(m *rechecked) {
	for _, d := range m.differences {
		if n := d.node; n.inode == d.held && a.Has(n) {
			m.answer.Repaired++
			if d.stored != nil && d.stored.Version <= d.held.Version {
				a.newDirs.Remove(n.address)
				n.inode = nil // the store has been put back to an earlier state
			}
			a.update(n, d.stored)
		}
	}
	a.Stale.Awaited = len(a.Stale.Entries)+len(a.Stale.Pages) > 0
	a.InvalidateThenSend(messages.Audit, m.answer)
}
