package files

import (
	"errors"
	"math"
	"os"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// Edits are committed unasked once their file is idle, for transports that
	// hold back a close, or once they are old.
	idleFlush  = time.Second
	oldestEdit = 5 * time.Second
	tickEvery  = 100 * time.Millisecond
)

// save is the request behind the commit of a file's edits.
type save struct {
	*messages.Slot
	node    messages.NodeID
	through uint64
}

// verdict is the answer to a save, whoever gave it. Any life of the actor takes it.
type verdict struct {
	messages.OnCleanupLane
	node    messages.NodeID
	through uint64
	err     error
}

// waiter is a request that goes on once the edits up to a number have their verdict.
type waiter struct {
	request messages.Request
	through uint64
	next    func(failure error) error
}

func (a *Actor) wait(n *node, w waiter) error {
	n.waiters = append(n.waiters, w)
	return errParked
}

// demand has all of a file's edits committed, now or after the commit under way.
func (a *Actor) demand(n *node) {
	n.wanted = n.last().number
	a.saveUnasked(n, messages.OpLateFlush)
}

func (a *Actor) saveUnasked(n *node, op messages.Op) {
	if n.saving == 0 {
		a.save(n, a.Slots.Open(op, messages.Origin{}, nil))
	}
}

// save commits the edits. The coordinator answers the slot itself, so that the
// caller gets its verdict even if this actor dies.
func (a *Actor) save(n *node, slot *messages.Slot) {
	s, links := &save{slot, n.id, n.last().number}, a.links
	if !slot.OnReply(func(err error) {
		if v := (&verdict{node: s.node, through: s.through, err: err}); err == nil {
			links.Leave(messages.Files, v) // it is news only to a life that has not projected the commit
		} else {
			links.Post(messages.Files, v)
		}
	}) {
		a.saveUnasked(n, messages.OpLateFlush)
		return
	}
	slot.Describe(a.path(n))
	n.saving, n.unsaved = s.through, 0
	a.recordAttempt(n, fabric.OpID{})
	a.book.Field(n.record, processField).Store(uint64(os.Getpid()))
	a.book.Field(n.record, savingField).Store(s.through)
	op := fabric.EditFile{Ino: n.ino, Edits: n.plainEdits(len(n.edits))}
	if n.onlyTruncated() {
		op.IfContent = n.base // a truncation does not undo what another mount has written since
	}
	a.send(s, n, op, nil)
}

// saved takes the inode that a save has left. The kernel's pages are right
// already, unless another mount's edits came before.
func (a *Actor) saved(n *node, s *save, edits []fabric.FileEdit, inode *fabric.Inode) {
	old := n.inode
	if old == nil || inode == nil || inode.Content != old.Content+1 || inode.Size != sizeAfter(old.Size, edits) {
		a.outdatePages(n)
	} else {
		n.inode = new(*old)
		n.inode.Content = inode.Content
	}
	if n.buffer != nil && inode != nil {
		n.base = new(inode.Content)
	}
	a.adopt(n, inode)
	if n.buffer != nil && n.saving == s.through {
		a.conclude(n, nil)
	}
}

func (a *Actor) verdict(v *verdict) {
	n := a.nodes[v.node]
	switch {
	case n == nil || n.buffer == nil || n.saving != v.through:
	case v.err == nil:
		a.conclude(n, nil)
	case errors.Is(v.err, messages.ErrInterrupted):
		n.saving, n.unsaved = 0, n.weight // the caller has left, and the edits stay
		a.demand(n)
	default:
		a.abandon(n, v.err)
	}
}

// abandon drops all of a file's edits, since those behind a failed commit would
// leave a gap, and fails the handles that may have made them.
func (a *Actor) abandon(n *node, cause error) {
	for _, h := range n.handles {
		if h.writes && h.failure == nil {
			a.failHandle(h, cause)
		}
	}
	n.fenced = n.fenced || errors.Is(cause, fabric.ErrSessionLost)
	a.outdatePages(n)
	a.outdateAttr(n)
	a.conclude(n, cause)
}

// conclude ends the commit under way, and lets those go on who waited for it.
func (a *Actor) conclude(n *node, failure error) {
	through, b := n.saving, n.buffer
	if failure != nil {
		through = math.MaxUint64
	} else {
		a.Recorder.Update(func(s *observability.Status) { s.Writes.Flushed++ })
	}
	waiters := b.waiters
	b.waiters = slices.DeleteFunc(slices.Clone(waiters), func(w waiter) bool { return w.through <= through })
	if a.dropEdits(n, through); n.buffer != nil && (n.wanted > through || n.unsaved >= batchSize) {
		a.demand(n)
	}
	for _, w := range waiters {
		if w.through <= through {
			a.attempt(w.request, func() error { return w.next(failure) })
		}
	}
	a.unbind(n, 0)
}

func (a *Actor) tickSoon() {
	if !a.ticking {
		a.ticking = true
		a.after(tickEvery, a.tick)
	}
}

// tick leaves edits that nobody waits for alone while the store is out of reach.
func (a *Actor) tick() {
	for n := range a.dirty {
		if a.online && n.overdue() {
			a.saveUnasked(n, messages.OpIdleFlush)
		}
	}
	for n := range a.held {
		a.hold(n)
	}
	if a.ticking = false; len(a.dirty)+len(a.held) > 0 {
		a.tickSoon()
	}
}
