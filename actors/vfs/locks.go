package vfs

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// lock gives the tree a LockFile. That names the file for all mounts, unless only
// this one has it, commits its bytes, and passes the request to the lock actor.
func (c *Core[N, H]) lock(m *messages.Lock) (messages.Reply, error) {
	switch h, open := c.Handles[m.Handle]; {
	case m.Unlocks():
	case !open:
		return nil, fabric.ErrStale
	case h.handle().LockLost:
		return nil, fabric.ErrSessionLost
	}
	resolved := &messages.LockFile{Lock: m, Key: messages.LocalLockKey(m.Node)}
	n, known := c.Nodes[m.Node]
	if !known {
		return nil, c.Pass(messages.Locks, resolved)
	}
	n.node().Lockable = true
	return c.tree.ServeNode(resolved, n)
}

func (c *Core[N, H]) fence(m *messages.Fence) {
	if n, known := c.Nodes[m.Node]; known {
		n.node().Lockable = true
		c.SetFence(n, m.Session)
	}
}

// SetFence sets the session that a node's commits name.
func (c *Core[N, H]) SetFence(n N, session int64) {
	if n.node().Fence != session {
		n.node().Fence = session
		c.SaveNode(n)
	}
}

// locksLost leaves the fence to the tree, which may have bytes that it has to keep out of the store.
func (c *Core[N, H]) locksLost(m *messages.LocksLost) {
	if n, known := c.Nodes[m.Node]; known {
		for _, h := range n.node().Handles {
			h.handle().LockLost = true
			c.SaveHandle(h)
		}
	}
}

func (c *Core[N, H]) checkHandle(m *messages.CheckHandle) {
	if h, open := c.Handles[m.Handle]; !open || h.handle().Released {
		c.Send(messages.Locks, (*messages.Closed)(m))
	}
}
