package files

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/messages"
)

// maxDepth bounds a walk up through names, which another mount's renames may have made a cycle.
const maxDepth = 2048

type address struct {
	space string
	ino   fabric.Ino
}

// number is what stat shows. Each space counts its inodes from one, so they start from a place of its own.
func (at address) number() uint64 { return numbering(at.space)(at.ino) }

func numbering(space string) func(fabric.Ino) uint64 {
	top := messages.FileTree.TopInode(space)
	return func(ino fabric.Ino) uint64 {
		if ino == fabric.RootIno {
			return top
		}
		return top%(1<<61) + uint64(ino)
	}
}

func (at address) location() layout.Location {
	return layout.Location{Role: layout.FilesDir, Space: at.space}
}

// node is a file that the kernel holds.
type node struct {
	vfs.Node[*handle]
	address
	// names are those that the kernel may have cached.
	names []messages.Name
	// displaced is when it lost a name on another mount, until the kernel is known to have dropped that.
	displaced time.Time
	// aliased is set once it has had several at a time.
	aliased bool
	// lastRequest is the kernel's ID of the request that made the last edit.
	lastRequest uint64
	attempt     attempt
	transient   `ledger:"-"`
}

// transient is the part of a node that a restart works out again.
type transient struct {
	// inode is the confirmed state, and nil until that is read after a restart.
	inode *fabric.Inode
	// beforeGap is its version when the feed lost changes, until it has been read again.
	beforeGap uint64
	// gone is set once the store no longer has the file.
	gone bool
	// log is nil while there are no edits.
	log *editlog.Log
	// fenceExpired is set if the file's locks were lost. Its fence then lasts as long as the edits.
	fenceExpired bool
	// pagesStale is set from a change elsewhere until an open has dropped the pages.
	// That is the open of droppedBy, once it has been answered.
	pagesStale bool
	droppedBy  messages.HandleID
	// nameChanges counts the feed's changes to a directory's names. A layer's copy of it keeps its version through those of the base.
	nameChanges uint64
	// editor is the user of its last edit, who hears of a commit that fails with no caller.
	editor uint32
	// kept is when its lease as an orphan was last asked for.
	kept time.Time
}

// nodeOf returns a file's node, which may be new, and gives it a state that was just read or committed.
func (a *Actor) nodeOf(space string, inode *fabric.Inode) *node {
	at := address{space, inode.Ino}
	n := a.inodes[at]
	if n == nil {
		n = &node{address: at, transient: transient{inode: inode}}
		a.AddNode(n)
		a.inodes[at] = n
	}
	a.update(n, inode)
	return n
}

// setName notes that the kernel has a name for a node or, given none, no longer.
func (a *Actor) setName(name messages.Name, n *node) {
	old := a.names[name]
	if old == n {
		return
	}
	delete(a.names, name)
	if old != nil {
		old.names = slices.DeleteFunc(old.names, func(other messages.Name) bool { return other == name })
		a.SaveNode(old)
	}
	if n != nil {
		a.names[name], n.names = n, append(n.names, name)
		n.aliased = n.aliased || len(n.names) > 1
		a.SaveNode(n)
	}
}

func (a *Actor) hasName(n *node, name messages.Name) bool {
	dir := a.Nodes[name.Parent]
	return dir != nil && slices.Contains(n.inode.Links, fabric.Link{Dir: dir.ino, Name: name.Name})
}

// lineage returns a node and the directories above it, as far as the kernel holds their names.
func (a *Actor) lineage(n *node) (nodes []*node) {
	for ; n != nil && len(nodes) < maxDepth; n = a.Nodes[n.names[0].Parent] {
		if nodes = append(nodes, n); len(n.names) == 0 {
			break
		}
	}
	return nodes
}

// Path implements vfs.Tree.
func (a *Actor) Path(n *node) string {
	if n.aliased && a.KernelChecks { // a request does not say by which name it came, and the others may be closed to its user
		return scratch.FilePath(n.space, fmt.Sprintf("(inode %d)", n.number()))
	}
	var names []string
	for _, passed := range slices.Backward(a.lineage(n)) {
		if len(passed.names) > 0 {
			names = append(names, passed.names[0].Name)
		} else if passed.ino != fabric.RootIno {
			names = append(names, "(removed)")
		}
	}
	return scratch.FilePath(n.space, strings.Join(names, "/"))
}

// Space implements vfs.Tree.
func (a *Actor) Space(n *node) (string, bool) { return n.space, !a.isImmutable(n) }

func (a *Actor) isImmutable(n *node) bool {
	return a.cfg.Snapshots || slices.Contains(a.cfg.Lower, n.space)
}

// Evict implements vfs.Tree. Directories stay: one may be a working directory or a mount point.
func (*Actor) Evict(n *node) []messages.Name {
	if n.inode == nil || n.inode.IsDir() {
		return nil
	}
	return n.names
}

// Drop implements vfs.Tree.
func (a *Actor) Drop(n *node) bool {
	if n.log != nil {
		return false
	}
	for _, name := range n.names {
		delete(a.names, name)
	}
	delete(a.inodes, n.address)
	delete(a.toReload, n)
	delete(a.behind, n)
	return true
}

// attr returns the attributes as the edits will leave them.
func (n *node) attr() messages.Attr {
	inode := n.inode
	posix := &messages.Posix{
		Mode: inode.Mode, Links: uint32(len(inode.Links)), UID: inode.UID, GID: inode.GID, Device: inode.Device,
		Stored: inode.Stored, Accessed: inode.Accessed, Changed: inode.Changed, Born: inode.Born,
	}
	attr := messages.Attr{Inode: n.number(), Size: int(inode.Size), ModTime: inode.Modified, Posix: posix}
	switch inode.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		attr.Mode, attr.Size = fs.ModeDir, 4096
		if !inode.Orphaned() {
			posix.Links = uint32(2 + inode.Subdirs)
		}
	case unix.S_IFLNK:
		attr.Mode = fs.ModeSymlink
	case unix.S_IFREG:
	default:
		attr.Mode = fs.ModeIrregular
	}
	if n.log != nil {
		n.log.Describe(&attr)
	}
	return attr
}
