package handle

import (
	"cmp"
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
	// length is how much of a tail it covers, and edited the last change.
	length int
	edited messages.Stamp
	// covers has the requests that it is the last commit for.
	covers []*syncPoint
	early  bool
	// awaited is set if something waits for the verdict.
	awaited atomic.Bool
}

// verdict is the answer to a Save, whoever gave it.
type verdict struct {
	messages.OnCleanupLane
	handle messages.HandleID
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
	save.Handle, save.Append, save.Replace = f.Handle, f.extent != whole, f.extent == soleTail
	save.Edited, save.Emptied, save.Truncation = f.edited, f.emptied, f.state == truncated
	if !f.Format.Payload && !save.Discard && !save.Lost {
		t.commitEarlier(f)
	}
	if !save.Discard && !save.Lost {
		save.Text = f.lend()
	}
	links, result := t.links, verdict{handle: f.Handle, save: save}
	s := &saving{length: len(save.Text), edited: f.edited, early: save.Early}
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

// pending reports whether the handle has a change to commit. Emptying a handler is none.
func (f *file) pending() bool { return f.state == dirty || f.state == truncated && !f.Format.Payload }

func (t *Table) flush(f *file, m *messages.Flush) {
	closing := m.Op == messages.OpFlush
	switch {
	case f.writer == nil:
		m.Answer(messages.Done{})
	case f.state == lost:
		t.askReceipt(f, m)
	case f.saving != nil && f.saving.early && closing && f.edited == f.saving.edited:
		m.Answer(messages.Done{})
	case f.saving != nil:
		f.wait(m)
	case f.state == failed || f.state == rejected:
		m.Fail(messages.Weighted(f.cause, messages.Quiet))
	case !f.pending() || closing && f.state == truncated:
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
			weight, f.noted = messages.Provisional, f.edited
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
func (t *Table) commitUnasked(f *file, origin messages.Origin) bool {
	const op = messages.OpLateFlush
	switch {
	case f.saving != nil:
	case f.state == lost:
		t.save(f, &messages.Save{Slot: t.ownSlot(f, op, origin), Lost: true})
	case f.pending():
		// A truncation is judged by its commit, which drops it if it has been overtaken.
		_, err := f.validity(f.newChecker)
		if err == nil || f.state == truncated {
			t.save(f, &messages.Save{Slot: t.ownSlot(f, op, origin)})
			break
		}
		f.cause = err
		t.happen(f, onReject)
		if f.noted == f.edited {
			err = messages.Weighted(err, messages.Unlisted)
		}
		t.report(f, op, err)
	}
	return f.saving != nil
}

func (t *Table) release(f *file, m *messages.Release) {
	if f.writer == nil || f.state == closed {
		m.Answer(messages.Done{})
		return
	}
	if t.commitUnasked(f, m.Origin) || t.discard(f) {
		f.wait(m)
		return
	}
	t.finish(f)
	m.Answer(messages.Done{})
}

// discard takes back a new file whose content was refused, and reports whether that is under way.
func (t *Table) discard(f *file) bool {
	if f.Created && (f.state == failed || f.state == rejected) && f.saving == nil && t.online {
		f.Created = false
		t.note(f)
		t.save(f, &messages.Save{Slot: t.ownSlot(f, messages.OpLateFlush, messages.Origin{}), Discard: true})
	}
	return f.saving != nil
}

// finish frees a writer's buffer. Its record stays until the projection has let
// go of the handle: without one, a resent release would truncate again.
func (t *Table) finish(f *file) {
	if f.timer != nil {
		f.timer.Stop()
	}
	t.happen(f, onRelease)
}

func (t *Table) watchIdle(f *file) {
	if f.timer != nil {
		f.timer.Reset(IdleFlush)
		return
	}
	links, tick := t.links, &idle{handle: f.Handle}
	f.timer = time.AfterFunc(IdleFlush, func() { links.Post(messages.Handles, tick) })
}

func (t *Table) idle(m *idle) {
	f := t.writing(m.handle)
	switch {
	case f == nil || f.timer == nil || !f.pending() || f.edited.Age() < IdleFlush:
	case f.state == truncated && (!f.truncatable() || !t.heldByProxy(f)):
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
	ended := cmp.Or(f.saving, &saving{})
	t.setSaving(f, nil)
	switch latest := v.save.Edited == f.edited; {
	case v.save.Discard:
	case v.err == nil:
		t.committed(f, v, ended.length)
	case v.save.Lost || errors.Is(v.err, messages.ErrUnknown):
		t.fail(f, v.err) // another attempt could apply it twice
	case latest && f.state.pending() && (!v.save.Origin.Tentative || messages.Errno(v.err) != syscall.EINVAL):
		f.cause = v.err
		t.happen(f, onReject)
	}
	if f.Format.Payload && f.state != failed && f.state != lost {
		// Whatever came of it, that document has had its one call.
		t.setBuffer(f, nil, tail)
	}
	t.note(f)
	waiting := f.waiting
	f.waiting = nil
	for _, m := range waiting {
		t.serve(t.files[m.Target()], m, nil)
	}
	if len(waiting) == 0 {
		for _, s := range ended.covers {
			delete(s.edited, f)
		}
	}
	t.advanceSyncs()
}

func (t *Table) committed(f *file, v *verdict, covered int) {
	f.Created, f.noted = false, 0
	if v.save.Append && f.extent != whole && f.state == dirty {
		t.change(f, func() { f.consume(covered) })
		f.extent = tail
	}
	if v.save.Edited == f.edited {
		t.happen(f, onCommit)
	}
	t.Recorder.Update(func(s *observability.Status) { s.Writes.Flushed++ })
}
