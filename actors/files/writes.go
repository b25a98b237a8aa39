package files

import (
	"cmp"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// batchSize is the weight of edits from which a file is committed while
	// it is still being written. The writer may be one more batch ahead.
	batchSize = 8 << 20
	// maxBuffered bounds all edits, however large the budget.
	maxBuffered = 48 << 20
)

func (a *Actor) write(h *handle, m *messages.Write) error {
	e := fabric.FileEdit{Offset: int64(m.Offset), Data: m.Data, Time: time.Now(), Demote: m.Demote}
	if m.Append {
		e.Kind = fabric.AppendBytes
	}
	return a.edit(h, m, a.Ack == messages.AckWrite || m.Sync, e)
}

// edit buffers a request's edits, and answers at once unless it is to confirm them.
func (a *Actor) edit(h *handle, m messages.Request, confirm bool, edits ...fabric.FileEdit) error {
	n, slot := h.node, m.Token()
	if h.failure != nil {
		return messages.Weighted(h.failure, messages.Quiet)
	}
	if unique := slot.Origin.Unique; unique == 0 || unique != a.book.Field(n.record, lastRequestField).Load() {
		if err := a.editRefusal(n, edits); err != nil {
			slot.Describe(a.path(n))
			if n.buffer != nil && n.onlyTruncated() && n.saving == 0 {
				a.abandon(n, err) // a failed write leaves the old content whole
			}
			return err
		}
		if full := a.fullest(n); full != nil {
			a.demand(full)
			return a.wait(full, waiter{request: m, through: cmp.Or(full.saving, full.last().number), next: func(error) error { return a.try(m) }})
		}
		a.addEdits(n, unique, edits...)
		a.Recorder.Update(func(s *observability.Status) { s.Writes.Written++ })
	}
	if confirm {
		return a.confirm(n, m)
	}
	if slot.Answer(messages.Done{}); n.buffer != nil && n.unsaved >= batchSize {
		a.demand(n)
	}
	return nil
}

func (a *Actor) editRefusal(n *node, edits []fabric.FileEdit) error {
	switch {
	case n.gone:
		return fabric.ErrStale
	case sizeAfter(0, edits) > fabric.MaxFileSize:
		return fmt.Errorf("%w: a file holds at most 8 PiB", fabric.ErrTooLarge)
	}
	return a.writeRefusal()
}

// fullest returns the file whose commit a write to n has to wait for, if any.
func (a *Actor) fullest(n *node) (full *node) {
	if n.buffer != nil && n.unsaved >= batchSize {
		return n
	}
	if a.buffered >= min(a.BufferBudget, maxBuffered) {
		for other := range a.dirty {
			if a.demand(other); full == nil || other.weight > full.weight {
				full = other
			}
		}
	}
	return full
}

func (a *Actor) flush(h *handle, m *messages.Flush) error {
	switch n, closing := h.node, m.Op == messages.OpFlush; {
	case h.failure != nil:
		return messages.Weighted(h.failure, messages.Quiet)
	case n.buffer == nil, closing && !h.writes:
	case closing && n.onlyTruncated():
		// A shell closes a copy of the descriptor before it writes anything.
	case closing && a.Ack == messages.AckLocal && a.online:
		a.demand(n)
	default:
		return a.confirm(n, m)
	}
	m.Answer(messages.Done{})
	return nil
}

// confirm answers a request once the file's edits so far are committed.
func (a *Actor) confirm(n *node, m messages.Request) error {
	slot := m.Token()
	// The coordinator takes a resent request for one that it has seen, whatever it carries.
	if n.buffer != nil && n.saving == 0 && !slot.Origin.Resent && slot.State() < messages.Running {
		a.save(n, slot)
		return nil
	}
	if n.buffer != nil {
		slot.BeginCommit()
	}
	return a.whenSaved(n, m, func() error {
		slot.Answer(messages.Done{})
		return nil
	})
}

// whenSaved goes on with a request once the file's edits so far are committed.
func (a *Actor) whenSaved(n *node, m messages.Request, next func() error) error {
	if n == nil || n.buffer == nil {
		return next()
	}
	a.demand(n)
	return a.wait(n, waiter{request: m, through: n.wanted, next: func(failure error) error {
		if failure != nil {
			return messages.Weighted(failure, messages.Quiet)
		}
		return next()
	}})
}

// sync goes on with a request once every edit so far has had its verdict.
func (a *Actor) sync(m messages.Request, next func()) error {
	for n := range a.dirty {
		a.demand(n)
	}
	return a.syncThrough(m, a.nextNumber(), next)
}

func (a *Actor) syncThrough(m messages.Request, number uint64, next func()) error {
	for n := range a.dirty {
		if n.edits[0].number < number {
			return a.wait(n, waiter{request: m, through: n.edits[0].number, next: func(error) error { return a.syncThrough(m, number, next) }})
		}
	}
	next()
	return nil
}
