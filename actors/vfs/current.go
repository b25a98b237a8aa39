package vfs

import (
	"maps"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// An open sees every commit that was acknowledged before it, on any mount. The
// connection actor holds it until the feed has brought them. If one has taken a
// name away that the kernel may have come by, ESTALE makes it look the path up again.

const (
	// retryTimeout is how long a thread may take to come back after ESTALE.
	retryTimeout = 2 * time.Second
	maxRetries   = 1024
)

// CatchUp returns nil if a request has waited for the feed already, or need not.
// Otherwise it passes the request on, to be served again afterwards.
func (c *Core[N, H]) CatchUp(m messages.Request, n N, always bool) error {
	if m.Token().CaughtUp() {
		return nil
	}
	space, shared := c.tree.Space(n)
	if !shared {
		return nil
	}
	return c.Pass(messages.Connection, &messages.CatchUp{Request: m, To: c.id.Info().Actor, Space: space, Always: always})
}

// retry is a thread that was given ESTALE, with the node that it has come to
// last. If it comes back to that one, it has used no outdated name: it has just
// looked the node up, has it open, or is inside it.
type retry struct {
	node  messages.NodeID
	since time.Time
}

// CheckPath returns ESTALE if the kernel may have come to a node by an outdated
// name, unless the thread has just been given that. The kernel tries only once more.
func (c *Core[N, H]) CheckPath(m messages.Request, n N, mayBeOutdated bool) error {
	admit := c.admitThread
	if m.Token().Origin.PID == 0 {
		admit = c.strangers.admit
	}
	if admit(m.Token(), n.node().ID, mayBeOutdated) {
		return nil
	}
	return messages.Weighted(fabric.ErrStale, messages.Quiet)
}

func (c *Core[N, H]) admitThread(slot *messages.Slot, node messages.NodeID, mayBeOutdated bool) bool {
	thread := slot.Origin.PID
	cameBack := c.retries[thread].node == node
	delete(c.retries, thread)
	if cameBack || !mayBeOutdated {
		return true
	}
	if len(c.retries) >= maxRetries {
		maps.DeleteFunc(c.retries, func(_ uint32, r retry) bool { return time.Since(r.since) > retryTimeout })
	}
	c.retries[thread] = retry{node, time.Now()}
	return false
}

func (c *Core[N, H]) noteLookup(slot *messages.Slot, node messages.NodeID) {
	thread := slot.Origin.PID
	if thread == 0 {
		c.strangers.noteLookup(slot, node)
	} else if r, retrying := c.retries[thread]; retrying && time.Since(r.since) < retryTimeout {
		c.retries[thread] = retry{node, r.since}
	}
}
