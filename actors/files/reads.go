package files

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

func (a *Actor) enter(m *messages.EnterFiles) error {
	answer := func(root *fabric.Inode) *node {
		n := a.bind(m.Space, root)
		a.adopt(n, root)
		a.noteLookup(m.Origin.PID, n)
		if !m.Answer(n.entry()) {
			a.unbind(n, 1)
		}
		return n
	}
	if n := a.inodes[address{m.Space, fabric.RootIno}]; n != nil && n.inode != nil {
		answer(n.inode)
		return nil
	}
	var root fabric.Inode
	heard := a.heard
	return a.fetch(m, m.Space, func(v fabric.FileView) (err error) {
		root, err = v.Inode(fabric.RootIno)
		return err
	}, func() error {
		a.doubt(answer(&root), heard != a.heard)
		return nil
	})
}

func (n *node) entry() messages.Entry {
	return messages.Entry{Node: n.id, Attr: n.attr(), Location: layout.Location{Role: layout.FilesDir, Space: n.space}}
}

// introduce returns the entry for a name that the store has shown. The caller
// owes the kernel the lookup that it counts.
func (a *Actor) introduce(space string, name messages.Name, inode *fabric.Inode) (*node, messages.Entry) {
	first := a.inodes[address{space, inode.Ino}] == nil
	n := a.bind(space, inode)
	a.adopt(n, inode)
	entry := n.entry()
	entry.First = first
	if entry.Volatile = !a.hasName(n, name); !entry.Volatile {
		a.name(name, n)
		if time.Since(n.displaced) > nameGrace {
			n.displaced = time.Time{}
		}
	}
	a.prune()
	return n, entry
}

// lookup always asks the store: the kernel has cached what was found before.
func (a *Actor) lookup(m *messages.Lookup) error {
	dir, err := a.current(m, m.Parent)
	switch {
	case err != nil:
		return err
	case len(m.Name.Name) > fabric.MaxFileName:
		return fabric.ErrNameTooLong
	case !dir.inode.IsDir():
		return fabric.ErrNotDir
	}
	if err := a.permit(m.Origin, dir, unix.X_OK); err != nil {
		return err
	}
	if m.CaughtUp {
		return a.byCurrentPath(m, dir, func() error { return fabric.ErrNotFound })
	}
	var found fabric.Inode
	heard := a.heard
	return a.fetch(m, dir.space, func(v fabric.FileView) (err error) {
		found, err = v.Lookup(fabric.Link{Dir: dir.ino, Name: m.Name.Name})
		if errors.Is(err, fabric.ErrNotFound) {
			found.Ino, err = 0, nil
		}
		return err
	}, func() error {
		if found.Ino == 0 && dir.ino == fabric.RootIno {
			delete(a.retries, m.Origin.PID)
			return fabric.ErrNotFound
		} else if found.Ino == 0 { // another directory may have this one's name by now
			return a.catchUp(&messages.Lookup{Slot: m.Slot, Name: m.Name, CaughtUp: true}, dir.space)
		}
		n, entry := a.introduce(dir.space, m.Name, &found)
		a.noteLookup(m.Origin.PID, n)
		if a.doubt(n, heard != a.heard); !m.Answer(entry) {
			a.unbind(n, 1)
		}
		return nil
	})
}

func (a *Actor) getattr(m messages.Request, id messages.NodeID) error {
	n, err := a.current(m, id)
	if err == nil {
		m.Token().Answer(n.attr())
	}
	return err
}

func (a *Actor) readlink(m *messages.Readlink) error {
	n, err := a.current(m, m.Node)
	if err != nil {
		return err
	} else if !m.CaughtUp {
		return a.catchUp(&messages.Readlink{Slot: m.Slot, Node: m.Node, CaughtUp: true}, n.space)
	}
	target := messages.Data(n.inode.Target) // which never changes
	return a.byCurrentPath(m, n, func() error {
		m.Answer(target)
		return nil
	})
}

func (a *Actor) getxattr(m *messages.Getxattr) error {
	if m.Name == messages.ScanAttribute {
		return a.scan(m)
	}
	n, err := a.current(m, m.Node)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(n.inode.Xattrs, func(x fabric.Xattr) bool { return x.Name == m.Name })
	if i < 0 {
		return fabric.ErrNoAttribute
	}
	if err = a.permit(m.Origin, n, unix.R_OK); err == nil {
		m.Answer(messages.Data(n.inode.Xattrs[i].Value))
	}
	return err
}

func (a *Actor) listxattr(m *messages.Listxattr) error {
	n, err := a.current(m, m.Node)
	if err != nil {
		return err
	}
	var names strings.Builder
	for _, x := range n.inode.Xattrs {
		names.WriteString(x.Name + "\x00")
	}
	m.Answer(messages.Data(names.String()))
	return nil
}

// answerFrom has a worker read and answer. The actor is not needed again.
func (a *Actor) answerFrom(m messages.Request, space string, read func(fabric.FileView) (messages.Reply, error)) {
	slot := m.Token()
	a.links.Go(func(ctx context.Context) messages.Message {
		var reply messages.Reply
		// A restart of the actor does not end the read.
		if err := a.view(context.WithoutCancel(ctx), slot.Deadline(), space, func(v fabric.FileView) (err error) {
			reply, err = read(v)
			return err
		}); err != nil {
			slot.Fail(err)
		} else {
			slot.Answer(reply)
		}
		return nil
	})
}

// read lays the edits that it finds now over the store's bytes, which is right
// whether or not they are committed by the time that those are read.
func (a *Actor) read(n *node, m *messages.Read) {
	offset, known, buffered := int64(m.Offset), int64(n.attr().Size), n.buffer != nil
	edits := n.editsIn(offset, min(offset+int64(m.Size), known))
	a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		size := known
		if !buffered {
			// Another mount's commit may be ahead of the feed, and its bytes must come with its size.
			// The kernel learns of a smaller one from a short read.
			stored, err := v.Inode(n.ino)
			if size = stored.Size; err != nil {
				return nil, err
			} else if size > known {
				a.Kernel.Invalidate(messages.Invalidation{Attrs: []messages.StaleNode{{Node: n.id}}}, nil)
			}
		}
		data := a.Slots.Buffers.Get(int(max(0, min(int64(m.Size), size-offset))))
		err := v.ReadAt(n.ino, data, offset)
		overlay(data, offset, edits)
		return data, err
	})
}

func (a *Actor) seek(n *node, m *messages.Seek) error {
	return a.whenSaved(n, m, func() error {
		a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
			position, err := v.Seek(n.ino, m.Offset, m.Hole)
			return messages.Position(position), err
		})
		return nil
	})
}

// readdir keeps no state: its offsets are the entries' cookies.
func (a *Actor) readdir(n *node, m *messages.Readdir) {
	const smallestEntry = 32
	dots := messages.Entries{{Name: ".", Inode: n.number(), Next: 1}, {Name: "..", Inode: n.number(), Next: 2}}
	if len(n.inode.Links) > 0 {
		dots[1].Inode = address{n.space, n.inode.Links[0].Dir}.number()
	}
	dots[0].Type, dots[1].Type = unix.S_IFDIR, unix.S_IFDIR
	a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		page := slices.Clone(dots[min(m.Offset, len(dots)):])
		entries, err := v.List(n.ino, uint64(m.Offset), m.Size/smallestEntry+1)
		for _, e := range entries {
			page = append(page, messages.DirEntry{Name: e.Name, Inode: address{n.space, e.Ino}.number(), Type: e.Type, Next: int(e.Cookie)})
		}
		room := m.Size
		for i, e := range page {
			if room -= e.WireSize(); room < 0 {
				return page[:i], err
			}
		}
		return page, err
	})
}
