package files

import (
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/messages"
)

type address struct {
	space string
	ino   fabric.Ino
}

// number is what stat shows. Each space counts its inodes from one, so they start from a place of its own.
func (at address) number() uint64 {
	space := layout.Inode(layout.RootInode, layout.Step{Role: layout.SpaceDir, Key: at.space}, layout.Dir)
	root := layout.Inode(space, layout.Step{Role: layout.FilesDir, Key: layout.FilesDir.FixedName()}, layout.Dir)
	if at.ino == fabric.RootIno {
		return root
	}
	return root%(1<<61) + uint64(at.ino)
}

// node is a file that the kernel holds.
type node struct {
	id messages.NodeID
	address
	// inode is the confirmed state, and nil until that is read after a restart.
	inode *fabric.Inode
	// gone is set once the store no longer has the file.
	gone bool
	// names are those that the kernel may have cached.
	names []messages.Name
	// pagesStale is set from a change elsewhere until an open has dropped the pages.
	// That is the open of droppedBy, once it has been answered.
	pagesStale bool
	droppedBy  messages.HandleID
	// lockable is set once the file has had a lock.
	lockable bool
	// displaced is when it lost a name on another mount, until the kernel is known to have dropped that.
	displaced time.Time
	// keeping is set while a KeepFile is under way.
	keeping bool
	handles []*handle
	// buffer is nil while there are no edits.
	*buffer
	// record also holds the kernel's count of lookups.
	record ledger.Ref
}

// bind returns a file's node, with one more lookup counted.
func (a *Actor) bind(space string, inode *fabric.Inode) *node {
	at := address{space, inode.Ino}
	n := a.inodes[at]
	if n == nil {
		n = &node{id: messages.FileNode(a.nextNumber()), address: at, inode: inode}
		a.nodes[n.id], a.inodes[at] = n, n
		a.recordNode(n)
	}
	a.book.Field(n.record, lookupsField).Add(1)
	return n
}

// name notes that the kernel has a name for a node or, given none, no longer.
func (a *Actor) name(name messages.Name, n *node) {
	old := a.names[name]
	if old == n {
		return
	}
	if delete(a.names, name); old != nil {
		old.names = slices.DeleteFunc(old.names, func(other messages.Name) bool { return other == name })
		a.recordNode(old)
	}
	if n != nil {
		a.names[name], n.names = n, append(n.names, name)
		a.recordNode(n)
	}
}

// link returns a name as the store knows it, and false if its directory is forgotten.
func (a *Actor) link(name messages.Name) (fabric.Link, bool) {
	dir := a.nodes[name.Parent]
	if dir == nil {
		return fabric.Link{}, false
	}
	return fabric.Link{Dir: dir.ino, Name: name.Name}, true
}

func (a *Actor) hasName(n *node, name messages.Name) bool {
	link, known := a.link(name)
	return known && slices.Contains(n.inode.Links, link)
}

func (a *Actor) forget(m *messages.Forget) {
	for _, f := range m.Nodes {
		if n := a.nodes[f.Node]; n != nil {
			a.unbind(n, f.Lookups)
		}
	}
}

// unbind takes lookups back, and drops a node that nothing needs any more.
func (a *Actor) unbind(n *node, lookups uint64) {
	if a.nodes[n.id] != n {
		return
	}
	count := a.book.Field(n.record, lookupsField)
	if count.Store(count.Load() - min(lookups, count.Load())); count.Load() > 0 || len(n.handles) > 0 || n.buffer != nil {
		return
	}
	for _, name := range n.names {
		delete(a.names, name)
	}
	a.book.Delete(n.record)
	delete(a.nodes, n.id)
	delete(a.inodes, n.address)
	delete(a.outdated, n)
	delete(a.behind, n)
}

// prune has the kernel forget files once there are more nodes than the budget.
// Directories stay: one may be a working directory or a mount point.
func (a *Actor) prune() {
	if len(a.nodes) <= a.NodeBudget {
		a.nextPrune = 0
		return
	} else if len(a.nodes) < a.nextPrune {
		return
	}
	batch := a.NodeBudget/16 + 1
	a.nextPrune = len(a.nodes) + batch
	wanted := len(a.nodes) - a.NodeBudget + batch
	for _, n := range a.nodes {
		if n.inode != nil && !n.inode.IsDir() && len(n.handles) == 0 {
			a.stale.Entries = append(a.stale.Entries, n.names...)
			if wanted--; wanted == 0 {
				return
			}
		}
	}
}

// path is for diagnostics, and only as good as the names that the kernel holds.
func (a *Actor) path(n *node, below ...string) string {
	space, names := n.space, below
	for ; n != nil && n.ino != fabric.RootIno && len(names) < deepest; n = a.nodes[n.names[0].Parent] {
		if len(n.names) == 0 {
			names = append(names, "(removed)")
			break
		}
		names = append(names, n.names[0].Name)
	}
	slices.Reverse(names)
	return scratch.FilePath(space, strings.Join(names, "/"))
}

// attr returns the attributes as the edits will leave them.
func (n *node) attr() messages.Attr {
	inode := n.inode
	posix := &messages.Posix{
		Mode: inode.Mode, Links: uint32(len(inode.Links)), UID: inode.UID, GID: inode.GID, Device: inode.Device,
		Stored: inode.Stored, Accessed: inode.Accessed, Changed: inode.Changed,
	}
	attr := messages.Attr{Inode: n.number(), Size: int(inode.Size), ModTime: inode.Modified, Posix: posix}
	switch inode.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		if attr.Mode, attr.Size = fs.ModeDir, 4096; !inode.Orphaned() {
			posix.Links = uint32(2 + inode.Subdirs)
		}
	case unix.S_IFLNK:
		attr.Mode = fs.ModeSymlink
	case unix.S_IFREG:
	default:
		attr.Mode = fs.ModeIrregular
	}
	if b := n.buffer; b != nil {
		attr.Size, attr.ModTime, posix.Changed = int(b.size), b.last().Time, b.last().Time
		// tar takes a file with no blocks for one hole.
		if posix.Stored = min(b.size, posix.Stored+int64(b.weight)); b.demotes {
			posix.Mode = fabric.Demoted(posix.Mode)
		}
	}
	return attr
}
