package files

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// handle is an open file or directory.
type handle struct {
	id     messages.HandleID
	node   *node
	writes bool
	// failure is set once edits were lost while it was open for writing. It
	// takes no more, and every close and fsync says so.
	failure error
	record  ledger.Ref
}

func (h *handle) lockLost() bool { return errors.Is(h.failure, fabric.ErrSessionLost) }

// notePagesDropped is for any request on the handle, which shows that the kernel has finished its open.
func (h *handle) notePagesDropped() {
	if n := h.node; n.droppedBy == h.id {
		n.pagesStale, n.droppedBy = false, 0
	}
}

func (a *Actor) failHandle(h *handle, cause error) {
	h.failure = cause
	a.book.Field(h.record, failedField).Store(ledger.Bits(true, h.lockLost()))
}

func (a *Actor) open(m *messages.Open) error {
	if n := a.nodes[m.Node]; n != nil && !m.CaughtUp {
		again := *m
		again.CaughtUp = true
		return a.catchUp(&again, n.space)
	}
	n, err := a.current(m, m.Node)
	if err != nil {
		return err
	}
	return a.byCurrentPath(m, n, func() error { return a.openCurrent(m, n) })
}

func (a *Actor) openCurrent(m *messages.Open, n *node) error {
	if n.gone {
		return a.askRetry(m, n)
	} else if n.inode == nil {
		return a.open(m) // the feed has had a gap meanwhile
	}
	err := a.permit(m.Origin, n, wants(m.Flags.Read, m.Flags.Write, false))
	if m.Flags.Write {
		m.Describe(a.path(n))
		err = cmp.Or(a.writeRefusal(), err)
	}
	if err != nil {
		return err
	}
	h := a.addHandle(n, m.Flags.Write)
	if !m.Stage(messages.Opened{Handle: h.id, PagesValid: !n.pagesStale, Lockable: n.lockable}, nil) {
		a.dropHandle(h)
		return nil
	}
	if n.pagesStale {
		// The kernel ignores a new size if it is told to drop the pages while it asks for that.
		n.droppedBy, a.stale.Strict = h.id, len(n.handles) > 1
	}
	if m.Flags.Truncate {
		a.addEdits(n, m.Origin.Unique, fabric.FileEdit{Kind: fabric.Resize, Time: time.Now(), Demote: m.Flags.Demote})
	}
	if a.flushStale(m.Deliver) {
		m.Deliver()
	}
	return nil
}

func (a *Actor) addHandle(n *node, writes bool) *handle {
	h := &handle{id: messages.FileHandle(a.nextNumber()), node: n, writes: writes}
	a.handles[h.id], n.handles = h, append(n.handles, h)
	a.recordHandle(h)
	if a.hold(n); writes {
		a.Recorder.Update(func(s *observability.Status) { s.Writes.Opened++ })
	}
	return h
}

func (a *Actor) dropHandle(h *handle) {
	n := h.node
	a.book.Delete(h.record)
	delete(a.handles, h.id)
	n.handles = slices.DeleteFunc(n.handles, func(other *handle) bool { return other == h })
	a.hold(n)
	a.unbind(n, 0)
}

func (a *Actor) release(m *messages.Release) {
	if h := a.handles[m.Handle]; h != nil {
		h.notePagesDropped()
		if h.writes && h.node.buffer != nil {
			a.demand(h.node)
		}
		a.dropHandle(h)
	}
	m.Answer(messages.Done{})
}

// hold keeps a file that has lost its last name for as long as it is open here.
// Another mount that lets go of it shortens the lease, and this one renews it.
func (a *Actor) hold(n *node) {
	_, held := a.held[n]
	switch orphaned := n.inode != nil && n.inode.Orphaned() && !n.gone; {
	case orphaned && len(n.handles) > 0:
		if a.held[n] = struct{}{}; time.Until(n.inode.KeptUntil) < fabric.FileLease/2 {
			a.keep(n, fabric.FileLease)
		}
		a.tickSoon()
	case held:
		if delete(a.held, n); orphaned {
			a.keep(n, fabric.FileGrace)
		}
	}
}

// keep is the request behind a KeepFile.
type keep struct {
	*messages.Slot
	node messages.NodeID
}

func (a *Actor) keep(n *node, lease time.Duration) {
	if !a.online || n.keeping && lease == fabric.FileLease {
		return
	}
	n.keeping = true
	slot := a.Slots.Open(messages.OpKeep, messages.Origin{}, nil)
	slot.Describe(a.path(n))
	a.after(fabric.FileGrace/4, func() { n.keeping = false })
	a.send(&keep{slot, n.id}, n, fabric.KeepFile{Ino: n.ino, For: lease}, nil)
}
