package files

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/messages"
)

// A listing may give the kernel the nodes of its names, which saves a lookup for each.
// It gives only new ones: the kernel would take the attributes of one that it holds over its own.

const (
	// maxListedNodes bounds the inodes that one request reads.
	maxListedNodes = 256
	// listedAhead is how many entries are read at a time after the first page, and maxKeptEntries how many all handles keep.
	listedAhead    = 2048
	maxKeptEntries = 128 << 10
)

// entriesRead is a worker's result.
type entriesRead struct {
	*messages.Readdir
	listing
}

// listed is a page, and then a worker's result with the inodes of some entries, by their place in it.
type listed struct {
	*messages.Readdir
	entries messages.Entries
	inos    map[int]fabric.Ino
	inodes  map[int]*fabric.Inode
	batches uint64
}

// readdir can go on without the handle's listing, since its offsets are the entries' cookies. A rewind always asks the store.
func (a *Actor) readdir(m *messages.Readdir, h *handle) (messages.Reply, error) {
	n, after, version := h.Node, uint64(m.Offset), h.Node.inode.Version+h.Node.nameChanges
	limit := messages.NewPage(m, 0, 0).MaxEntries() + 1
	if after > 0 {
		if entries, known := h.listing.after(after, limit); known && h.listing.version == version {
			return a.page(m, n, entries)
		}
		limit = max(limit, listedAhead)
	}
	result := &entriesRead{m, listing{version: version, from: after}}
	return nil, a.readFor(m, n.space, func(v fabric.FileView) (_ messages.Message, err error) {
		result.entries, err = v.List(n.ino, after, limit)
		result.whole = len(result.entries) < limit
		return result, err
	})
}

func (a *Actor) entriesRead(m *entriesRead, h *handle) (messages.Reply, error) {
	a.keepListing(h, h.listing.with(m.listing))
	return a.page(m.Readdir, h.Node, m.entries)
}

// keepListing keeps none that would take all of them past their bound.
func (a *Actor) keepListing(h *handle, l listing) {
	a.keptEntries -= len(h.listing.entries)
	if a.keptEntries+len(l.entries) > maxKeptEntries {
		l = listing{}
	}
	h.listing, a.keptEntries = l, a.keptEntries+len(l.entries)
}

func (a *Actor) page(m *messages.Readdir, dir *node, entries []fabric.FileEntry) (messages.Reply, error) {
	parent := dir.address
	if len(dir.inode.Links) > 0 {
		parent.ino = dir.inode.Links[0].Dir
	}
	page, inos, number := messages.NewPage(m, dir.number(), parent.number()), map[int]fabric.Ino{}, numbering(dir.space)
	for _, e := range entries {
		if !page.Add(messages.DirEntry{Name: e.Name, Inode: number(e.Ino), Type: e.Type, Next: int(e.Cookie)}) {
			break
		} else if m.WithNodes && len(inos) < maxListedNodes {
			inos[len(page.Entries)-1] = e.Ino
		}
	}
	if len(inos) == 0 {
		return page.Entries, nil
	}
	return a.listed(&listed{Readdir: m, entries: page.Entries, inos: inos}, dir)
}

func (a *Actor) listed(m *listed, dir *node) (messages.Reply, error) {
	if a.isClosed(dir) || !a.Allows(m.Origin, dir.inode, unix.X_OK) {
		return m.entries, nil
	} else if m.inodes == nil {
		return m.entries, a.readListed(m, dir)
	}
	for i, inode := range m.inodes {
		name := messages.Name{Parent: dir.ID, Name: m.entries[i].Name}
		if a.isNew(dir, name, inode.Ino) && slices.Contains(inode.Links, dir.link(name)) {
			n, entry := a.entry(dir.space, name, inode)
			a.markBehindIf(n, m.batches != a.batches)
			m.entries[i].Node = &entry
		}
	}
	return m.entries, nil
}

func (a *Actor) isNew(dir *node, name messages.Name, ino fabric.Ino) bool {
	return a.names[name] == nil && a.inodes[address{dir.space, ino}] == nil
}

// readListed returns nil if there is no inode to read. One that cannot be read is left to its lookup.
func (a *Actor) readListed(m *listed, dir *node) error {
	maps.DeleteFunc(m.inos, func(i int, ino fabric.Ino) bool {
		return !a.isNew(dir, messages.Name{Parent: dir.ID, Name: m.entries[i].Name}, ino)
	})
	if len(m.inos) == 0 {
		return nil
	}
	result := &listed{Readdir: m.Readdir, entries: m.entries, inodes: map[int]*fabric.Inode{}, batches: a.batches}
	a.Go(func(ctx context.Context) messages.Message {
		giveUp := time.Now().Add(min(time.Until(m.Deadline()), a.Slots.Deadlines.Lookup) / 2)
		_ = a.view(ctx, m.Deadline(), dir.space, func(v fabric.FileView) error {
			clear(result.inodes)
			if tree, isTree := v.(*filetree.Tree); isTree {
				tree.PrefetchInodes(slices.Collect(maps.Values(m.inos))...)
			}
			for i, ino := range m.inos {
				if inode, err := v.Inode(ino); err == nil {
					result.inodes[i] = &inode
				} else if !errors.Is(err, fabric.ErrStale) && !errors.Is(err, fabric.ErrDamaged) {
					return err
				}
				if time.Now().After(giveUp) {
					break
				}
			}
			return nil
		})
		return result
	})
	return vfs.ErrParked
}
