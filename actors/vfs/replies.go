package vfs

import "github.com/fabricfs/fabricfs/messages"

// answer sends a reply. That to an open or a lock waits until the kernel has dropped what is outdated.
func (c *Core[N, H]) answer(m messages.Request, reply messages.Reply) {
	slot := m.Token()
	if !c.Stage(slot, reply) {
		return
	}
	_, opens := reply.(messages.Opened)
	if _, locks := m.(*messages.Granted); opens || locks {
		c.Stale.Awaited = false
		if !c.invalidate(slot.Deliver) {
			return
		}
	}
	slot.Deliver()
}

// Stage fixes a reply, and counts the reference that it gives the kernel. If
// another answer was first, it takes that and the reply's handle back.
func (c *Core[N, H]) Stage(slot *messages.Slot, reply messages.Reply) bool {
	var (
		node   messages.NodeID
		handle messages.HandleID
	)
	switch r := reply.(type) {
	case messages.Entry:
		node = r.Node
	case messages.Opened:
		handle = r.Handle
	case messages.Created:
		node, handle = r.Entry.Node, r.Handle
	case messages.Entries:
		return c.stageListing(slot, r)
	default:
		return slot.Stage(reply, nil)
	}
	n, refers := c.Nodes[node]
	if refers {
		n.node().Lookups++
		c.SaveNode(n)
		c.noteLookup(slot, node)
		c.evict()
	}
	if slot.Stage(reply, nil) {
		return true
	}
	if h, opened := c.Handles[handle]; opened {
		c.tree.Close(h)
	}
	if refers {
		c.Forget(n, 1)
	}
	return false
}

func (c *Core[N, H]) stageListing(slot *messages.Slot, page messages.Entries) bool {
	for entry := range page.Nodes() {
		c.Nodes[entry.Node].node().Lookups++
		c.SaveNode(c.Nodes[entry.Node])
	}
	c.evict()
	if slot.Stage(page, nil) {
		return true
	}
	for entry := range page.Nodes() {
		c.Forget(c.Nodes[entry.Node], 1)
	}
	return false
}

// Invalidate hands the kernel what has been gathered in Stale.
func (c *Core[N, H]) Invalidate() {
	if len(c.Stale.Attrs)+len(c.Stale.Entries)+len(c.Stale.Pages) > 0 {
		c.invalidate(nil)
	}
	c.Stale = messages.Invalidation{}
}

// InvalidateThenSend sends a message once the kernel has dropped that, and the attributes that it was handed before.
func (c *Core[N, H]) InvalidateThenSend(to messages.Actor, m messages.Message) {
	if c.invalidate(func() { c.Post(to, m) }) {
		c.Send(to, m)
	}
}

func (c *Core[N, H]) invalidate(done func()) bool {
	stale := c.Stale
	c.Stale = messages.Invalidation{}
	return c.Kernel.Invalidate(stale, done)
}
