package handle

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// IdleFlush is how long written bytes wait for a close that may never come.
	IdleFlush = time.Second
	// MaxUnconfirmed bounds the commits whose writers were answered early.
	// Past it, close waits for the commit.
	MaxUnconfirmed = 256
)

// saving is a commit in flight.
type saving struct {
	// length is how much of an appender's buffer it covers.
	length int
	edits  uint64
	early  bool
	// awaited is set if something waits for the verdict.
	awaited atomic.Bool
}

// verdict is the answer to a Save, whoever gave it.
type verdict struct {
	messages.OnCleanupLane
	handle messages.HandleID
	edits  uint64
	save   *messages.Save
	err    error
}

// nudge makes the actor run.
type nudge struct{ messages.OnCleanupLane }

// idle is a writer's timer.
type idle struct {
	messages.OnCleanupLane
	handle messages.HandleID
}

// wait serves a request again after the verdict of the commit in flight.
func (w *writer) wait(m messages.HandleRequest) {
	w.saving.awaited.Store(true)
	w.waiting = append(slices.DeleteFunc(w.waiting, func(other messages.HandleRequest) bool { return other.Token().Decided() }), m)
}

// save commits the buffer. The coordinator answers the slot itself, so that
// the caller gets its verdict even if this actor dies.
func (t *Table) save(f *file, save *messages.Save) {
	save.Handle, save.Append, save.Replace = f.Handle, f.Flags.Append, f.replaces()
	if !save.Discard && !save.Lost {
		save.Text = f.lend()
	}
	links, result := t.links, verdict{handle: f.Handle, edits: f.edits, save: save}
	s := &saving{length: len(save.Text), edits: f.edits, early: save.Early}
	hooked := save.OnReply(func(err error) {
		result.err = err
		// After a close comes the release, which brings the verdict along.
		if links.Leave(messages.Handles, &result); save.Op != messages.OpFlush || s.awaited.Load() {
			links.Post(messages.Handles, &nudge{})
		}
	})
	if hooked {
		t.setSaving(f, s)
		t.links.Send(messages.Projection, save)
	}
}

func (t *Table) setSaving(f *file, s *saving) {
	before := t.unconfirmed
	if f.saving != nil && f.saving.early {
		t.unconfirmed--
	}
	if f.saving = s; s != nil && s.early {
		t.unconfirmed++
	}
	if t.unconfirmed != before {
		t.publish()
	}
}

// askReceipt is for a handle whose buffer is lost. Only if this very request
// had committed it does the request succeed.
func (t *Table) askReceipt(f *file, m messages.HandleRequest) {
	if f.saving != nil {
		f.wait(m)
		return
	}
	t.save(f, &messages.Save{Slot: m.Token(), Lost: true})
}

// ownSlot opens a slot for work that no caller waits for.
func (t *Table) ownSlot(f *file, op messages.Op, origin messages.Origin) *messages.Slot {
	slot := t.Slots.Open(op, origin, nil)
	slot.Describe(f.Path)
	return slot
}

// report records a failure that no caller hears of.
func (t *Table) report(f *file, op messages.Op, err error) {
	t.ownSlot(f, op, messages.Origin{}).Fail(err)
}

func (t *Table) flush(f *file, m *messages.Flush) {
	closing := m.Op == messages.OpFlush
	switch {
	case f.writer == nil:
		m.Answer(messages.Done{})
	case f.lost:
		t.askReceipt(f, m)
	case f.saving != nil && f.saving.early && closing && f.edits == f.saving.edits:
		m.Answer(messages.Done{})
	case f.saving != nil:
		f.wait(m)
	case f.poisoned != nil:
		m.Fail(messages.Weighted(f.poisoned, messages.Quiet))
	case f.failure != nil && f.tried == f.edits:
		m.Fail(messages.Weighted(f.failure, messages.Quiet))
	case !f.written && (closing || !f.emptied):
		// A shell closes a copy of the descriptor before it writes anything.
		m.Answer(messages.Done{})
	default:
		t.commitFor(f, m, closing)
	}
}

func (t *Table) commitFor(f *file, m *messages.Flush, closing bool) {
	switch known, err := f.validity(f.newChecker); {
	case err != nil:
		// Every child that inherits the descriptor flushes it in mid-document.
		weight := messages.Quiet
		if f.noted == 0 {
			weight, f.noted = messages.Provisional, f.edits
		}
		m.Fail(messages.Weighted(err, weight))
	case closing && known && t.Ack == messages.AckLocal && !f.Flags.Sync && t.online && t.unconfirmed < MaxUnconfirmed:
		t.save(f, &messages.Save{Slot: t.ownSlot(f, messages.OpLateFlush, messages.Origin{}), Early: true})
		m.Answer(messages.Done{})
	default:
		t.save(f, &messages.Save{Slot: m.Slot})
	}
}

// commitUnasked commits what is pending, or records why it cannot. It reports
// whether a commit is in flight.
func (t *Table) commitUnasked(f *file, op messages.Op, origin messages.Origin) bool {
	switch {
	case f.saving != nil:
	case f.lost:
		t.save(f, &messages.Save{Slot: t.ownSlot(f, op, origin), Lost: true})
	case f.pending():
		if _, err := f.validity(f.newChecker); err == nil {
			t.save(f, &messages.Save{Slot: t.ownSlot(f, op, origin)})
		} else if f.failure, f.tried = err, f.edits; f.noted == f.edits {
			t.report(f, op, messages.Weighted(err, messages.Unlisted))
		} else {
			t.report(f, op, err)
		}
	}
	return f.saving != nil
}

func (t *Table) release(f *file, m *messages.Release) {
	if f.writer == nil || f.closed {
		m.Answer(messages.Done{})
		return
	}
	if t.commitUnasked(f, messages.OpLateFlush, m.Origin) {
		f.wait(m)
		return
	}
	if failed := f.poisoned != nil || f.failure != nil; failed && f.Created && !f.saved && !f.discarded && t.online {
		f.discarded = true
		t.save(f, &messages.Save{Slot: t.ownSlot(f, messages.OpLateFlush, messages.Origin{}), Discard: true})
	}
	if f.saving != nil {
		f.wait(m)
		return
	}
	t.finish(f)
	m.Answer(messages.Done{})
}

// finish frees a writer's buffer. Its record stays until the projection has let
// go of the handle: without one, a resent release would truncate again.
func (t *Table) finish(f *file) {
	if f.timer != nil {
		f.timer.Stop()
	}
	f.closed, f.written, f.emptied, f.lost = true, false, false, false
	t.change(f, func() { f.buffer = buffer{} })
	t.note(f)
}

func (t *Table) watchIdle(f *file) {
	if f.lastWrite = time.Now(); f.timer != nil {
		f.timer.Reset(IdleFlush)
		return
	}
	links, tick := t.links, &idle{handle: f.Handle}
	f.timer = time.AfterFunc(IdleFlush, func() { links.Post(messages.Handles, tick) })
}

func (t *Table) idle(m *idle) {
	f := t.writing(m.handle)
	switch {
	case f == nil || f.timer == nil || !f.written || !f.pending() || f.lost || time.Since(f.lastWrite) < IdleFlush:
	case f.saving != nil || !t.online:
		f.timer.Reset(IdleFlush)
	default:
		if known, err := f.validity(f.newChecker); err == nil {
			// Text that is whole as text may be half a program or document.
			tentative := !f.Format.Payload && (!known || !f.Format.JSON)
			t.save(f, &messages.Save{Slot: t.ownSlot(f, messages.OpIdleFlush, messages.Origin{Tentative: tentative})})
		}
	}
}

func (t *Table) verdict(v *verdict) {
	f := t.writing(v.handle)
	if f == nil {
		return
	}
	covered := 0
	if f.saving != nil {
		covered = f.saving.length
	}
	t.setSaving(f, nil)
	switch {
	case v.save.Discard:
	case v.err == nil:
		t.committed(f, v, covered)
	case v.save.Lost || errors.Is(v.err, messages.ErrUnknown):
		t.poison(f, v.err) // another attempt could apply it twice
	case !v.save.Origin.Tentative || messages.Errno(v.err) != syscall.EINVAL:
		f.failure, f.tried = v.err, v.edits
	}
	if f.Format.Payload && f.poisoned == nil && !f.lost {
		// Whatever came of it, that document has had its one call.
		t.change(f, func() { f.buffer, f.written = buffer{}, false })
		f.restartCheck(f.newChecker())
	}
	t.note(f)
	waiting := f.waiting
	f.waiting = nil
	for _, m := range waiting {
		t.serve(f, m, nil)
	}
	t.advanceSyncs()
}

func (t *Table) committed(f *file, v *verdict, covered int) {
	f.saved, f.failure, f.tried, f.noted = true, nil, v.edits, 0
	if f.Flags.Append && covered > 0 && f.poisoned == nil {
		t.change(f, func() { f.consume(covered) })
		f.emptied = false
	}
	if v.edits == f.edits {
		f.written, f.emptied, f.lost = false, false, false
	}
	t.Recorder.Update(func(s *observability.Status) { s.Writes.Flushed++ })
}
