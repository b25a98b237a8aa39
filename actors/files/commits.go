package files

import (
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const tickEvery = 100 * time.Millisecond

// save is the request behind the commit of a file's edits.
type save struct {
	*messages.Slot
	node        messages.NodeID
	through     uint64
	needsBucket bool
}

// attempt is what a restart needs of the commit under way.
type attempt struct {
	// through is the number of its last edit, and process the one that began it.
	through uint64
	process int
	// id is zero until the coordinator has had it prepared.
	id fabric.OpID
}

type (
	// commitResult is the answer to a save, whoever gave it. Any incarnation takes it.
	commitResult struct {
		messages.OnCleanupLane
		save *save
		err  error
	}
	tick struct{ messages.OnCleanupLane }
)

// requestCommit has all of a file's edits committed, now or after the commit under way.
func (a *Actor) requestCommit(n *node) {
	n.log.RequestCommit()
	a.commitIfDue(n)
}

func (a *Actor) commitIfDue(n *node) {
	if n.log != nil && n.log.CommitIsDue() {
		a.commit(n, a.Slots.Open(messages.OpLateFlush, messages.Origin{UID: n.editor}, nil), nil)
	}
}

// commit has the coordinator answer the slot itself, so that the caller gets the result even if this actor dies.
// If the caller asks for a change of attributes, that is part of the commit.
func (a *Actor) commit(n *node, slot *messages.Slot, then *fabric.ChangeFile) {
	needsBucket := n.log.NeedsBucket(n.inode)
	op := n.log.BeginCommit(n.ino)
	op.Then = then
	s := &save{slot, n.ID, n.log.Committing(), needsBucket}
	n.attempt = attempt{through: s.through, process: a.Process}
	a.SaveNode(n)
	slot.Describe(a.Path(n))
	hooked := slot.OnReply(func(err error) {
		if result := (&commitResult{save: s, err: err}); err == nil {
			a.Enqueue(messages.Files, result) // it is news only to an incarnation that has not projected the commit
		} else {
			a.Post(messages.Files, result)
		}
	})
	if hooked {
		_ = a.send(s, n, op, nil) // ErrParked
	} else {
		a.Send(messages.Files, &commitResult{save: s, err: messages.ErrInterrupted})
	}
}

// committing returns a save's node, unless that commit is over.
func (a *Actor) committing(id messages.NodeID, through uint64) *node {
	if n := a.Nodes[id]; n != nil && n.log != nil && n.log.Committing() == through {
		return n
	}
	return nil
}

// saved takes the inode that a save has left. The kernel's pages are right
// already, unless another mount's edits came before.
func (a *Actor) saved(n *node, s *save, edits []fabric.FileEdit, inode *fabric.Inode) {
	old := n.inode
	if old == nil || inode == nil || inode.Content != old.Content+1 || inode.Size != editlog.SizeAfter(old.Size, edits) {
		a.invalidatePages(n)
	} else {
		n.inode = new(*old)
		n.inode.Content = inode.Content
	}
	if n.log != nil && inode != nil {
		n.log.SetBase(inode.Content)
	}
	a.update(n, inode)
	if a.committing(s.node, s.through) != nil {
		a.finishCommit(n, nil)
	}
}

func (a *Actor) commitResult(r *commitResult) {
	switch n := a.committing(r.save.node, r.save.through); {
	case n == nil:
	case r.err == nil:
		a.landedUnseen(n)
	case errors.Is(r.err, messages.ErrInterrupted): // the caller has left, and the edits stay
		a.invalidatePages(n) // the kernel knows nothing of a copy or a hole whose call has failed
		n.log.CancelCommit()
		a.commitIfDue(n)
	case errors.Is(r.err, fabric.ErrQuota) && r.save.Op == messages.OpWrite && n.log.Len() == 1:
		// Nothing that was acknowledged is lost, so the descriptors work again once there is room.
		a.dropEdits(n, r.err)
	default:
		a.failEdits(n, r.err)
	}
}

// landedUnseen is for a commit that this incarnation has not projected.
func (a *Actor) landedUnseen(n *node) {
	n.inode = nil // it may have been read before the commit landed
	a.markBehindIf(n, true)
	a.finishCommit(n, nil)
}

// failEdits drops all of a file's edits, and fails the handles that may have made them.
func (a *Actor) failEdits(n *node, cause error) {
	sessionLost := errors.Is(cause, fabric.ErrSessionLost)
	for _, h := range n.Handles {
		if h.Flags.Write && !h.failed {
			h.failed, h.cause, h.LockLost = true, cause, h.LockLost || sessionLost
			a.SaveHandle(h)
		}
	}
	n.fenceExpired = n.fenceExpired || sessionLost
	a.dropEdits(n, cause)
}

func (a *Actor) dropEdits(n *node, cause error) {
	a.invalidatePages(n)
	a.invalidateAttr(n)
	a.finishCommit(n, cause)
}

// finishCommit ends the commit under way, and resumes the requests that waited for it.
func (a *Actor) finishCommit(n *node, failure error) {
	gone, waiters, empty := n.log.FinishCommit(failure != nil)
	if failure == nil {
		a.Recorder.Update(func(s *observability.Status) { s.Writes.Flushed++ })
	}
	// The newest goes first, so that what a crash leaves of them has no gap.
	for _, e := range slices.Backward(gone) {
		a.editTable.Delete(a.edits[e.Number])
		delete(a.edits, e.Number)
		a.buffered -= e.Weight()
	}
	if empty {
		if n.fenceExpired {
			a.SetFence(n, 0)
		}
		n.log, n.fenceExpired = nil, false
		delete(a.dirty, n)
	}
	n.updateSize()
	a.commitIfDue(n)
	for _, w := range waiters {
		switch {
		case failure != nil && w.Then != editlog.Retry:
			w.Request.Token().Fail(messages.Weighted(failure, messages.Quiet))
		case w.Then == editlog.Answer:
			w.Request.Token().Answer(messages.Done{})
		default:
			a.resume(w.Request, horizon{edit: w.Through})
		}
	}
	a.Forget(n, 0)
}

func (a *Actor) tickSoon() {
	if !a.ticking {
		a.ticking = true
		a.After(tickEvery, &tick{})
	}
}

// tick leaves edits that nobody waits for alone while the store is out of reach.
func (a *Actor) tick() {
	for n := range a.dirty {
		if a.Online(n.space) && n.log.Committing() == 0 && n.log.IsOverdue(time.Now()) {
			a.commit(n, a.Slots.Open(messages.OpIdleFlush, messages.Origin{UID: n.editor}, nil), nil)
		}
	}
	for n := range a.orphans {
		a.keepIfOrphaned(n)
	}
	a.ticking = false
	if len(a.dirty)+len(a.orphans) > 0 {
		a.tickSoon()
	}
}
