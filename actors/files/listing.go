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
	"github.com/fabricfs/fabricfs/messages"
)

// A listing may give the kernel the nodes of its names, which saves a lookup for each.
// It gives only new ones: the kernel would take the attributes of one that it holds over its own.

// maxListedNodes bounds the inodes that one request reads.
const maxListedNodes = 256

// listed is a worker's result: first the page, and then the inodes of some entries, by their place in it.
type listed struct {
	*messages.Readdir
	entries messages.Entries
	inos    map[int]fabric.Ino
	inodes  map[int]*fabric.Inode
	batches uint64
}

// readdir keeps no state: its offsets are the entries' cookies.
func (a *Actor) readdir(m *messages.Readdir, n *node) error {
	parent := n.address
	if len(n.inode.Links) > 0 {
		parent.ino = n.inode.Links[0].Dir
	}
	list := func(v fabric.FileView) (*listed, error) {
		page, inos := messages.NewPage(m, n.number(), parent.number()), map[int]fabric.Ino{}
		entries, err := v.List(n.ino, uint64(m.Offset), page.MaxEntries()+1)
		for _, e := range entries {
			if !page.Add(messages.DirEntry{Name: e.Name, Inode: address{n.space, e.Ino}.number(), Type: e.Type, Next: int(e.Cookie)}) {
				break
			} else if m.WithNodes && len(inos) < maxListedNodes {
				inos[len(page.Entries)-1] = e.Ino
			}
		}
		return &listed{Readdir: m, entries: page.Entries, inos: inos}, err
	}
	if m.WithNodes {
		return a.readFor(m, n.space, func(v fabric.FileView) (messages.Message, error) { return list(v) })
	}
	return a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		result, err := list(v)
		return result.entries, err
	})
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
