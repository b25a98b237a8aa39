package vfs

import (
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// The ledger's counters, so that no ID is used twice.
const (
	nodeCounter = iota
	handleCounter
	// FirstCounter is the first that is the tree's own.
	FirstCounter
)

// Node is embedded in a tree's node, all of which is a ledger.Record. H is the tree's handle.
type Node[H any] struct {
	ledger.Row
	ID messages.NodeID
	// Lookups counts the kernel's references.
	Lookups uint64
	// Fence is the session in which the file is locked, which its commits name, or zero.
	Fence int64
	// Lockable is set once the file has had a lock.
	Lockable bool
	Handles  []H `ledger:"-"`
}

func (n *Node[H]) node() *Node[H] { return n }

// Entry returns the reply that gives the kernel the node.
func (n *Node[H]) Entry(attr messages.Attr, at layout.Location) messages.Entry {
	return messages.Entry{Node: n.ID, Attr: attr, First: n.Lookups == 0, Location: at}
}

// Handle is embedded in a tree's handle, all of which is a ledger.Record. N is the tree's node.
type Handle[N any] struct {
	ledger.Row
	ID     messages.HandleID
	nodeID messages.NodeID
	Flags  messages.OpenFlags
	// LockLost is set if the file was locked when the mount lost its session.
	LockLost bool
	// Released is set if the tree keeps the handle past its release.
	Released bool
	Node     N `ledger:"-"`
}

func (h *Handle[N]) handle() *Handle[N] { return h }

type (
	// NodeOf is a pointer to a struct that embeds Node.
	NodeOf[H any] interface {
		ledger.Record
		node() *Node[H]
	}
	// HandleOf is a pointer to a struct that embeds Handle.
	HandleOf[N any] interface {
		ledger.Record
		handle() *Handle[N]
	}
)

// Load reads the nodes and handles from the ledger, and adds them to those that are there.
func (c *Core[N, H]) Load() {
	c.Section = c.Ledger.Open(ledger.FirstTree + ledger.SectionID(c.id))
	c.nodeTable, c.handleTable = ledger.OpenTable[N](c.Section), ledger.OpenTable[H](c.Section)
	loaded := c.nodeTable.Load()
	nodes := make(map[messages.NodeID]N, len(loaded)+len(c.Nodes))
	maps.Copy(nodes, c.Nodes)
	for _, n := range loaded {
		nodes[n.node().ID] = n
	}
	c.Nodes, c.Loaded = nodes, loaded
	for _, h := range c.handleTable.Load() {
		if n, known := c.Nodes[h.handle().nodeID]; known {
			c.link(h, n)
		} else {
			c.handleTable.Delete(h)
		}
	}
}

// AddRoot adds the mount's root, which is never forgotten, and not kept in the ledger.
func (c *Core[N, H]) AddRoot(n N) {
	n.node().ID = messages.RootNode
	c.Nodes[messages.RootNode] = n
}

// AddNode gives a node its ID. It has to be in a reply next, or be passed to Forget.
func (c *Core[N, H]) AddNode(n N) {
	n.node().ID = c.id.Node(c.Section.Counter(nodeCounter).Add(1))
	c.Nodes[n.node().ID] = n
}

// Has reports whether a node is still in the table.
func (c *Core[N, H]) Has(n N) bool {
	_, known := c.Nodes[n.node().ID]
	return known
}

// SaveNode writes a node's changes to the ledger.
func (c *Core[N, H]) SaveNode(n N) {
	if n.node().ID != messages.RootNode {
		c.nodeTable.Save(n)
	}
}

// Forget takes references back, and drops a node that nothing needs any more.
func (c *Core[N, H]) Forget(n N, lookups uint64) {
	base := n.node()
	if base.ID == messages.RootNode || !c.Has(n) {
		return
	}
	base.Lookups -= min(lookups, base.Lookups)
	if base.Lookups == 0 && len(base.Handles) == 0 && c.tree.Drop(n) {
		c.RemoveNode(n)
	} else if lookups > 0 {
		c.SaveNode(n)
	}
}

// RemoveNode drops a node with its handles, whatever the kernel holds.
func (c *Core[N, H]) RemoveNode(n N) {
	for _, h := range n.node().Handles {
		c.handleTable.Delete(h)
		delete(c.Handles, h.handle().ID)
	}
	c.nodeTable.Delete(n)
	delete(c.Nodes, n.node().ID)
}

// NewHandleID returns an ID for a handle that is to be added later.
func (c *Core[N, H]) NewHandleID() messages.HandleID {
	return c.id.Handle(c.Section.Counter(handleCounter).Add(1))
}

// AddHandle opens a node, and gives the handle an ID unless it has one.
func (c *Core[N, H]) AddHandle(h H, n N) messages.Opened {
	base := h.handle()
	if base.ID == 0 {
		base.ID = c.NewHandleID()
	}
	c.link(h, n)
	c.SaveHandle(h)
	if base.Flags.Write {
		c.Recorder.Update(func(s *observability.Status) { s.Writes.Opened++ })
	}
	return messages.Opened{Handle: base.ID, Lockable: n.node().Lockable}
}

func (c *Core[N, H]) link(h H, n N) {
	base := h.handle()
	base.Node, base.nodeID = n, n.node().ID
	c.Handles[base.ID], n.node().Handles = h, append(n.node().Handles, h)
}

// SaveHandle writes a handle's changes to the ledger.
func (c *Core[N, H]) SaveHandle(h H) { c.handleTable.Save(h) }

// RemoveHandle drops a handle, and its node if nothing else needs that.
func (c *Core[N, H]) RemoveHandle(h H) {
	id, n := h.handle().ID, h.handle().Node
	c.handleTable.Delete(h)
	delete(c.Handles, id)
	n.node().Handles = slices.DeleteFunc(n.node().Handles, func(other H) bool { return other.handle().ID == id })
	c.Forget(n, 0)
}

// evict has the kernel forget files once there are more nodes than the budget.
func (c *Core[N, H]) evict() {
	if len(c.Nodes) <= c.NodeBudget {
		c.nextEviction = 0
		return
	} else if len(c.Nodes) < c.nextEviction {
		return
	}
	batch := c.NodeBudget/16 + 1
	c.nextEviction = len(c.Nodes) + batch
	wanted := len(c.Stale.Entries) + len(c.Nodes) - c.NodeBudget + batch
	for _, n := range c.Nodes {
		if len(c.Stale.Entries) >= wanted {
			return
		} else if len(n.node().Handles) == 0 {
			c.Stale.Entries = append(c.Stale.Entries, c.tree.Evict(n)...)
		}
	}
}
