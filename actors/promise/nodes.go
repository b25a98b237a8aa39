package promise

import (
	"io/fs"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
)

// node is a file of a promise, or .promises/ itself, which has none.
type node struct {
	promisewire.Node
	promise *promise
	place   uint32
}

func (a *Actor) node(id messages.NodeID) (node, error) {
	if id == messages.PromisesNode {
		return node{Node: promisewire.Node{Mode: unix.S_IFDIR | 0o555, Modified: a.lastCommit()}}, nil
	}
	number, place := id.Promised()
	if p := a.live(number); p != nil && place < p.tree.Len() {
		return p.node(place), nil
	}
	return node{}, fabric.ErrNotFound
}

func (p *promise) node(place uint32) node { return node{p.tree.Node(place), p, place} }

func (n node) id() messages.NodeID {
	if n.promise == nil {
		return messages.PromisesNode
	}
	return messages.PromiseNode(n.promise.number, n.place)
}

// inode is below those of cells and files, which are hashes.
func inode(id messages.NodeID) uint64 {
	if id == messages.PromisesNode {
		return layout.Inode(layout.RootInode, layout.Step{Role: layout.PromisesDir, Key: layout.PromisesDir.FixedName()}, layout.Dir)
	}
	return uint64(id &^ messages.PromisesNode)
}

func (n node) attr() messages.Attr {
	a := messages.Attr{
		Inode: inode(n.id()), Size: int(n.Size) + len(n.Target), ModTime: n.Modified, Volatile: n.promise == nil,
		Posix: &messages.Posix{Mode: n.Mode, Links: 1, UID: fabric.NoOwner, GID: fabric.NoOwner, Stored: n.Size, Accessed: n.Modified, Changed: n.Modified},
	}
	if n.IsDir() {
		a.Mode = fs.ModeDir
	}
	return a
}

func (n node) entry() messages.Entry {
	return messages.Entry{Node: n.id(), Attr: n.attr(), Location: layout.Location{Role: layout.PromisesDir}}
}

func (a *Actor) serve(request messages.Request) error {
	// from answers with what a node gives.
	from := func(id messages.NodeID, answer func(node) (messages.Reply, error)) error {
		n, err := a.node(id)
		if err != nil {
			return err
		}
		reply, err := answer(n)
		if err == nil {
			request.Token().Answer(reply)
		}
		return err
	}
	attr := func(n node) (messages.Reply, error) { return n.attr(), nil }
	switch m := request.(type) {
	case *messages.EnterPromises:
		return from(messages.PromisesNode, func(n node) (messages.Reply, error) { return n.entry(), nil })
	case *messages.Lookup:
		return from(m.Parent, func(n node) (messages.Reply, error) { return a.lookup(n, m.Name.Name) })
	case *messages.Getattr:
		return from(m.Node, attr)
	case *messages.Measure:
		return from(m.Node, attr)
	case *messages.Readlink:
		return from(m.Node, func(n node) (messages.Reply, error) { return messages.Data(n.Target), nil })
	case *messages.Access:
		return from(m.Node, func(n node) (messages.Reply, error) { return messages.Done{}, n.permit(m.Read, m.Write, m.Execute) })
	case *messages.Open:
		return from(m.Node, func(n node) (messages.Reply, error) {
			// Content never changes. Without a cache, though, no read may be served from the kernel's.
			return messages.Opened{Handle: messages.HandleID(m.Node), PagesValid: a.Cache != nil && !n.IsDir()}, n.permit(m.Flags.Read, m.Flags.Write, false)
		})
	case *messages.Readdir:
		return from(messages.NodeID(m.Handle), func(n node) (messages.Reply, error) { return a.list(n, m.Offset, m.Size), nil })
	case *messages.Seek:
		return from(messages.NodeID(m.Handle), func(n node) (messages.Reply, error) { return n.seek(m) })
	case *messages.Read:
		return a.read(m)
	case *messages.Getxattr:
		return fabric.ErrNoAttribute
	case *messages.Listxattr:
		m.Answer(messages.Data(nil))
	case *messages.Flush, *messages.Release:
		m.Token().Answer(messages.Done{})
	default:
		return messages.ErrPromised
	}
	return nil
}

func (n node) permit(read, write, execute bool) error {
	switch {
	case write:
		return messages.ErrPromised
	case read && n.Mode&0o444 == 0, execute && n.Mode&0o111 == 0:
		return layout.ErrDenied
	}
	return nil
}

func (a *Actor) lookup(dir node, name string) (messages.Reply, error) {
	if dir.promise == nil {
		number, _ := strconv.ParseUint(strings.TrimPrefix(name, promisewire.NamePrefix), 10, 64)
		if p := a.live(number); p != nil && p.name() == name {
			return p.node(0).entry(), nil
		}
	} else if place, found := dir.promise.tree.Child(dir.place, name); found {
		return dir.promise.node(place).entry(), nil
	}
	return nil, fabric.ErrNotFound
}

// list takes a promise's number as its offset, so that a listing of .promises/ holds while they come and go.
func (a *Actor) list(dir node, offset, room int) (page messages.Entries) {
	const dots = 2
	add := func(name string, number uint64, mode uint32, next int) bool {
		e := messages.DirEntry{Name: name, Inode: number, Type: mode & unix.S_IFMT, Next: next}
		if next > offset {
			if room -= e.WireSize(); room >= 0 {
				page = append(page, e)
			}
		}
		return room >= 0
	}
	parent := uint64(layout.RootInode)
	if dir.place > 0 {
		parent = inode(dir.promise.node(dir.Parent).id())
	} else if dir.promise != nil {
		parent = inode(messages.PromisesNode)
	}
	add(".", inode(dir.id()), unix.S_IFDIR, 1)
	add("..", parent, unix.S_IFDIR, dots)
	if dir.promise == nil {
		for _, p := range a.promises {
			if !p.destroyed() && !add(p.name(), inode(p.node(0).id()), unix.S_IFDIR, dots+int(p.number)) {
				break
			}
		}
	}
	for i := max(offset-dots, 0); i < int(dir.Children); i++ {
		if child := dir.promise.node(dir.First + uint32(i)); !add(string(child.Name), inode(child.id()), child.Mode, dots+i+1) {
			break
		}
	}
	return page
}

// seek knows of no holes.
func (n node) seek(m *messages.Seek) (messages.Reply, error) {
	switch {
	case m.Offset < 0 || m.Offset >= n.Size:
		return nil, fabric.ErrPastEnd
	case m.Hole:
		return messages.Position(n.Size), nil
	}
	return messages.Position(m.Offset), nil
}
