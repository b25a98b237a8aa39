package messages

import "github.com/fabricfs/fabricfs/internal/model/layout"

// Tree is a kind of directory tree, with an actor of its own. The cells' tree
// has the mount's root, and the others are nested in it.
type Tree uint8

// The trees. Their numbers are in the ledger: add new ones at the end.
const (
	CellTree Tree = iota
	FileTree
	PromiseTree
	SnapshotTree
	// TreeCount is the number of trees.
	TreeCount
)

// TreeInfo says where a tree is, and who serves it.
type TreeInfo struct {
	Actor Actor
	// Top is the tree's top directory, which is in each space or else in the mount's root.
	Top     layout.Step
	InSpace bool
	// Unlisted keeps that directory out of its parent's listing.
	Unlisted bool
	// Posix is set if the tree stores modes, owners, hard links and attributes.
	Posix bool
	// ShowsPosix is set if it has those to read, whether or not they can be changed.
	ShowsPosix bool
}

// Info returns the tree's description.
func (t Tree) Info() TreeInfo {
	return [TreeCount]TreeInfo{
		CellTree:     {Actor: Projection},
		FileTree:     {Actor: Files, Top: layout.FilesDir.Step(), InSpace: true, Posix: true, ShowsPosix: true},
		PromiseTree:  {Actor: Promises, Top: layout.PromisesDir.Step()},
		SnapshotTree: {Actor: Snapshots, Top: layout.Step{Role: layout.TreeDir, Key: layout.SnapshotsName}, InSpace: true, Unlisted: true, ShowsPosix: true},
	}[t]
}

// TopInode returns the inode number of the tree's top directory.
func (t Tree) TopInode(space string) uint64 {
	return layout.Inode(t.ParentInode(space), t.Info().Top, layout.Dir)
}

// ParentInode returns that of the directory above.
func (t Tree) ParentInode(space string) uint64 {
	if !t.Info().InSpace {
		return layout.RootInode
	}
	return layout.Inode(layout.RootInode, layout.Step{Role: layout.SpaceDir, Key: space}, layout.Dir)
}

// treeShift puts the tree in the top byte of its IDs.
const treeShift = 56

// NodeID is the kernel's name for a file. It is never used for another.
type NodeID uint64

// RootNode is the root of the mount.
const RootNode NodeID = 1

// HandleID is the kernel's name for an open file. It is never used for another.
type HandleID uint64

// Node returns the ID of the tree's n-th node.
func (t Tree) Node(n uint64) NodeID { return NodeID(uint64(t)<<treeShift|n) + RootNode }

// Handle returns the ID of the tree's n-th handle.
func (t Tree) Handle(n uint64) HandleID { return HandleID(uint64(t)<<treeShift | n) }

// Tree returns the tree that the node is in.
func (id NodeID) Tree() Tree { return Tree(id >> treeShift) }

// Tree returns the tree that the handle's file is in.
func (id HandleID) Tree() Tree { return Tree(id >> treeShift) }

// Owner returns the actor that has the node.
func (id NodeID) Owner() Actor { return id.Tree().Info().Actor }

// Receiver returns the actor that a request from outside goes to.
func Receiver(request Request) Actor {
	switch m := request.(type) {
	case NodeRequest:
		return m.Target().Owner()
	case HandleRequest:
		// A release passes the projection first, and is on the cleanup lane.
		if tree := m.Through().Tree(); tree != CellTree || m.Lane() == Cleanup {
			return tree.Info().Actor
		}
		return Handles
	case *Sync:
		if m.Checkpoint {
			return Workspace
		}
		return Files
	}
	return Projection
}
