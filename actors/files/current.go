package files

import (
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// An open sees every commit that was acknowledged before it. The connection
// actor holds it until the feed has brought them. The file and the directories
// above it are then read again if they have changed. If one has lost its name,
// the kernel may have come by that name, and ESTALE makes it look the path up again.

const (
	// nameGrace is how long the kernel may go on using a name that it has been told to drop.
	nameGrace = time.Second
	// retryLife is how long a thread may take to come back after ESTALE.
	retryLife  = 2 * time.Second
	maxRetries = 1024
	deepest    = 2048
)

// retry is a thread that was given ESTALE, with the node that it has come to
// last. If it comes back to that one, it has used no outdated name: it has just
// looked the node up, has it open, or is inside it.
type retry struct {
	node  *node
	since time.Time
}

// askRetry has the kernel look the path up again, which it does once.
func (a *Actor) askRetry(m messages.Request, n *node) error {
	if len(a.retries) >= maxRetries {
		maps.DeleteFunc(a.retries, func(_ uint32, r retry) bool { return time.Since(r.since) > retryLife })
	}
	a.retries[m.Token().Origin.PID] = retry{n, time.Now()}
	return messages.Weighted(fabric.ErrStale, messages.Quiet)
}

func (a *Actor) noteLookup(thread uint32, n *node) {
	if r, retrying := a.retries[thread]; retrying && time.Since(r.since) < retryLife {
		a.retries[thread] = retry{n, r.since}
	}
}

// markBehind has a node read again.
func (a *Actor) markBehind(n *node) {
	a.marks++
	a.outdated[n], a.behind[n] = struct{}{}, a.marks
}

// adoptRead takes what a read has found that began when the marks stood at a count.
func (a *Actor) adoptRead(n *node, inode *fabric.Inode, marks uint64) {
	a.adopt(n, inode)
	if a.behind[n] <= marks {
		delete(a.behind, n)
	}
}

// lineage returns a node and the directories above it.
func (a *Actor) lineage(n *node) (nodes []*node) {
	for n != nil && len(nodes) < deepest {
		nodes = append(nodes, n)
		if len(n.names) == 0 {
			break
		}
		n = a.nodes[n.names[0].Parent]
	}
	return nodes
}

// whenCurrent goes on with a request once those of the nodes that are behind have been read again.
func (a *Actor) whenCurrent(m messages.Request, nodes []*node, next func() error) error {
	var (
		due   []*node
		inos  []fabric.Ino
		found []*fabric.Inode
	)
	for _, n := range nodes {
		if a.behind[n] != 0 {
			due, inos = append(due, n), append(inos, n.ino)
		}
	}
	if len(due) == 0 || !a.online {
		return next()
	}
	marks := a.marks
	return a.fetch(m, due[0].space, func(v fabric.FileView) (err error) {
		found, err = readInodes(v, inos)
		return err
	}, func() error {
		for i, n := range due {
			a.adoptRead(n, found[i], marks)
		}
		return next()
	})
}

// byCurrentPath goes on with a request unless the kernel may have come to its node by an outdated name.
func (a *Actor) byCurrentPath(m messages.Request, n *node, next func() error) error {
	lineage := a.lineage(n)
	return a.whenCurrent(m, lineage, func() error {
		thread := m.Token().Origin.PID
		back := a.retries[thread].node == n
		delete(a.retries, thread)
		if !back && slices.ContainsFunc(lineage, func(passed *node) bool { return !passed.displaced.IsZero() }) {
			return a.askRetry(m, n)
		}
		return next()
	})
}

// catchUp sends a request round by the connection actor. The caller has marked it as having been there.
func (a *Actor) catchUp(m messages.Request, space string) error {
	a.links.Send(messages.Connection, &messages.CatchUp{Request: m, To: messages.Files, Space: space})
	return nil
}
