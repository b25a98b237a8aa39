package files

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// maxBuffered bounds all edits, however large the budget.
	maxBuffered = 48 << 20
	editCounter = vfs.FirstCounter
)

// editRecord is an edit in the ledger.
type editRecord struct {
	ledger.Row
	node messages.NodeID
	// request is the kernel's ID of the one that it came with, on the last of its edits.
	request uint64
	user    uint32
	editlog.Edit
}

func (a *Actor) write(m *messages.Write, h *handle) error {
	e := fabric.FileEdit{Offset: int64(m.Offset), Data: m.Data, Time: time.Now(), Demote: m.Demote}
	if m.Append {
		e.Kind = fabric.AppendBytes
	}
	return a.edit(m, h, a.cfg.Ack == messages.AckWrite || m.Sync, e)
}

// allocate refuses a range that cannot fit. What the file has stored may lie in it.
func (a *Actor) allocate(m *messages.Allocate, h *handle) error {
	attr := h.Node.attr()
	held := max(0, min(attr.Posix.Stored, int64(attr.Size)-m.Offset))
	free, lack := int64(min(m.Free, math.MaxInt64)), fabric.ErrFull
	if room, limited := a.room[h.Node.space]; limited && room < free {
		free, lack = max(room, 0), fabric.ErrQuota
	}
	if m.Length-held > free && a.editRefusal(h.Node, m.Edits) == nil {
		m.Describe(a.Path(h.Node))
		return messages.Weighted(fmt.Errorf("%w: it has %d bytes free", lack, free), messages.Provisional)
	}
	edits, demote := slices.Clone(m.Edits), !a.keepsSetID(m.Origin)
	for i := range edits {
		edits[i].Demote = demote
	}
	return a.edit(m, h, true, edits...)
}

// copyRange is an edit like any other, so it lands together with the truncation before it.
func (a *Actor) copyRange(m *messages.CopyRange, h *handle) error {
	from := a.Handles[m.From]
	unsupported := messages.Weighted(messages.ErrUnsupported, messages.Quiet)
	if from == nil || from.LockLost || from.Node.space != h.Node.space {
		return unsupported
	}
	// The bytes will be the store's newest, so the size has to be too.
	if err := a.CatchUp(m, from.Node, true); err != nil {
		return err
	} else if err := a.needCurrent(m, []*node{from.Node}); err != nil {
		return err
	} else if err := a.awaitCommit(m, from.Node, editlog.Retry); err != nil {
		return err
	} else if n := from.Node; n.inode == nil || n.gone || int64(n.attr().Size) < m.FromOffset+m.Length {
		return unsupported
	}
	return a.edit(m, h, true, fabric.FileEdit{
		Kind: fabric.CopyBytes, From: from.Node.ino, FromOffset: m.FromOffset, Offset: m.Offset, Length: m.Length, Time: time.Now(), Demote: !a.keepsSetID(m.Origin),
	})
}

// edit logs a request's edits, unless it has done so before a crash. It returns nil at once unless it is to confirm them.
func (a *Actor) edit(m messages.Request, h *handle, confirm bool, edits ...fabric.FileEdit) error {
	n, unique := h.Node, m.Token().Origin.Unique
	if h.failed {
		return h.failure()
	}
	if unique == 0 || unique != n.lastRequest {
		if err := a.editRefusal(n, edits); err != nil {
			m.Token().Describe(a.Path(n))
			if n.log != nil && n.log.OnlyTruncates() && n.log.Committing() == 0 {
				a.failEdits(n, err) // a failed write leaves the old content whole
			}
			return err
		}
		if full := a.fullest(n); full != nil {
			return a.wait(full, editlog.Waiter{Request: m, Through: full.log.First(), Then: editlog.Retry})
		}
		if a.mayExceedQuota(n, edits) {
			// The writes that have been answered must not share its fate.
			confirm = true
			if n.log != nil && !n.log.OnlyTruncates() {
				if err := a.awaitCommit(m, n, editlog.Retry); err != nil {
					return err
				}
			}
		}
		a.takeRoom(n, edits)
		a.addEdits(n, unique, h.user, edits...)
		a.Recorder.Update(func(s *observability.Status) { s.Writes.Written++ })
	}
	if confirm {
		return a.confirm(m, n)
	}
	a.commitIfDue(n)
	return nil
}

func (a *Actor) editRefusal(n *node, edits []fabric.FileEdit) error {
	switch {
	case n.gone:
		return fabric.ErrStale
	case editlog.SizeAfter(0, edits) > fabric.MaxFileSize:
		return fmt.Errorf("%w: a file holds at most 8 PiB", fabric.ErrTooLarge)
	}
	return a.writeRefusal(n)
}

// fullest returns the file whose commit a write to n has to wait for, if any.
func (a *Actor) fullest(n *node) (full *node) {
	if n.log != nil && n.log.IsFull() {
		return n
	}
	if a.buffered >= min(a.cfg.BufferBudget, maxBuffered) {
		for other := range a.dirty {
			a.requestCommit(other)
			if full == nil || other.log.Weight() > full.log.Weight() {
				full = other
			}
		}
	}
	return full
}

func (a *Actor) addEdits(n *node, unique uint64, user uint32, edits ...fabric.FileEdit) {
	for i, e := range edits {
		record := &editRecord{node: n.ID, user: user, Edit: editlog.Edit{FileEdit: e, Number: a.Section.Counter(editCounter).Add(1)}}
		if i == len(edits)-1 {
			record.request = unique
		}
		a.editTable.Save(record)
		a.logEdit(n, record)
		if e.Demote && fabric.Demoted(n.inode.Mode) != n.inode.Mode {
			a.invalidateAttr(n)
		}
	}
	a.tickSoon()
}

func (a *Actor) logEdit(n *node, record *editRecord) {
	if n.log == nil {
		n.log, a.dirty[n] = editlog.New(n.inode), struct{}{}
		if buckets, has := routed.StoreOf(a.Backend, n.space).(fabric.Buckets); has && buckets.ChunkTraffic().Place != fabric.InStore {
			n.log.UseLargeBatches()
		}
	}
	a.streams.Remove(n)
	n.log.Add(record.Edit)
	n.lastRequest, n.editor, a.edits[record.Number] = record.request, record.user, record
	a.buffered += record.Weight()
}

func (a *Actor) flush(m *messages.Flush, h *handle) error {
	switch n, closing := h.Node, m.Op == messages.OpFlush; {
	case h.failed:
		return h.failure()
	case n.log == nil, closing && !h.Flags.Write:
	case closing && n.log.OnlyTruncates():
		// A shell closes a copy of the descriptor before it writes anything.
	case closing && a.cfg.Ack == messages.AckLocal && a.Online(n.space):
		a.requestCommit(n)
	default:
		return a.confirm(m, n)
	}
	return nil
}

// confirm has a request answered once the file's edits so far are committed.
func (a *Actor) confirm(m messages.Request, n *node) error {
	slot := m.Token()
	switch {
	case n.log == nil:
		return nil
	case n.canCommitWith(slot):
		a.commit(n, slot, nil)
		return vfs.ErrParked
	}
	slot.BeginCommit()
	return a.awaitCommit(m, n, editlog.Answer)
}

// canCommitWith reports whether the file has edits that can go to the coordinator under a caller's own slot.
// That takes a resent request for one that it has seen, whatever it carries.
func (n *node) canCommitWith(slot *messages.Slot) bool {
	return n.log != nil && n.log.Committing() == 0 && !slot.Origin.Resent && slot.State() < messages.Running
}

// awaitCommit returns nil if the file, which may be nil, has no edits left from before a request. Otherwise that waits.
func (a *Actor) awaitCommit(m messages.Request, n *node, then editlog.Then) error {
	through := a.Section.Counter(editCounter).Load()
	if then != editlog.Answer { // a write that has waited for room has made an edit since
		through = cmp.Or(a.waited.edit, through)
	}
	if n == nil || n.log == nil || n.log.First() > through {
		return nil
	}
	return a.wait(n, editlog.Waiter{Request: m, Through: through, Then: then})
}

// awaitAllCommits is likewise for all files, whether or not their commits succeed.
func (a *Actor) awaitAllCommits(m messages.Request) error {
	if a.waited.edit == 0 {
		for n := range a.dirty {
			a.requestCommit(n)
		}
	}
	for n := range a.dirty {
		if err := a.awaitCommit(m, n, editlog.Retry); err != nil {
			return err
		}
	}
	return nil
}

func (a *Actor) wait(n *node, w editlog.Waiter) error {
	n.log.Wait(w)
	a.commitIfDue(n)
	return vfs.ErrParked
}
