package handle

import (
	"bytes"
	"context"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// renderLimit is the most of a file that the actor renders itself.
	renderLimit = 256 << 10
	// splitSize is the least that the kernel sends of a write that it has to
	// split: a whole request, less the part of a page before the caller's buffer.
	splitSize = fusemount.MaxWrite - 4<<10
)

// writer is the state of a handle that can write.
type writer struct {
	buffer
	// whole is set once the buffer stands for the file, and needs no filling.
	whole bool
	// written and emptied are set while bytes, or a truncation to nothing, are
	// not committed.
	written, emptied bool
	// saved is set once anything was committed.
	saved bool
	// edits counts changes to the buffer; tried is its value at the last commit.
	edits, tried uint64
	saving       *saving
	waiting      []messages.HandleRequest

	// failure is the verdict on the buffer as it was at tried.
	failure error
	// noted is edits when the buffer was last reported as invalid.
	noted uint64
	// poisoned is why the handle commits nothing any more.
	poisoned error
	// lost is set if a crash took bytes that may not have been committed;
	// forgetful, if it took any.
	lost, forgetful bool
	// discarded is set once the removal of a failed new file was tried.
	discarded, closed bool

	timer     *time.Timer
	lastWrite time.Time
	record    ledger.Ref
}

func newWriter(open messages.OpenFile) *writer {
	w := &writer{whole: open.Flags.Truncate || open.Created, emptied: open.Flags.Truncate}
	if w.emptied {
		w.edits++
	}
	w.restartCheck(open.Format.NewChecker(open.Flags.Append && !w.whole))
	return w
}

// pending reports whether the handle holds a change that has had no verdict.
func (w *writer) pending() bool {
	return (w.written || w.emptied) && w.poisoned == nil && (w.failure == nil || w.tried != w.edits)
}

// replaces reports whether an appender's bytes are to be all of the file. Those
// of a new view are, since its null is no text to append to.
func (f *file) replaces() bool { return f.emptied || f.Created && !f.saved && f.Format.JSON }

func (f *file) newChecker() *layout.Checker {
	return f.Format.NewChecker(f.Flags.Append && !f.replaces())
}

// refusal returns why the handle takes no more changes.
func (t *Table) refusal(f *file) error {
	switch {
	case f.writer == nil:
		return layout.ErrDenied
	case f.poisoned != nil:
		return messages.Weighted(f.poisoned, messages.Quiet)
	case !t.online:
		return messages.ErrDisconnected
	}
	return nil
}

// refuse fails a change, and with it all that the handle holds.
func (t *Table) refuse(f *file, slot *messages.Slot, err error) {
	if f.writer != nil {
		t.poison(f, err)
	}
	slot.Fail(err)
}

func (t *Table) poison(f *file, cause error) {
	if f.poisoned == nil {
		f.poisoned, f.lost = cause, false
		t.change(f, func() { f.buffer = buffer{} })
		t.note(f)
	}
}

// change keeps the account of memory while a buffer changes.
func (t *Table) change(f *file, change func()) {
	before := cap(f.data)
	if change(); cap(f.data) != before {
		t.buffered += cap(f.data) - before
		t.publish()
	}
}

// room checks that the buffer may grow to size.
func (t *Table) room(f *file, size int) error {
	switch {
	case size > f.Format.Room && f.Format.Room > 0, size > fabric.MaxCellSize:
		return layout.ErrFileTooLarge()
	case t.buffered+f.capacityFor(size)-cap(f.data) > t.BufferBudget:
		return messages.ErrNoBuffers
	}
	return nil
}

// fill makes the buffer the file's newest content, unless it stands for the file
// already. It reports false if the request has been passed on, or refused.
func (t *Table) fill(f *file, m messages.HandleRequest, fresh *messages.Refreshed) bool {
	if fresh == nil {
		t.refresh(m)
		return false
	}
	if f.whole && (f.written || f.emptied || !f.saved || fresh.Own) {
		return true
	}
	if err := t.room(f, fresh.Content.Size()); err != nil {
		t.refuse(f, m.Token(), err)
		return false
	}
	data := fresh.Bytes
	if data == nil && fresh.Content.Size() > renderLimit {
		rendered := *fresh
		t.links.Go(func(context.Context) messages.Message {
			rendered.Bytes = rendered.Content.Bytes()
			return &rendered
		})
		return false
	} else if data == nil {
		data = fresh.Content.Bytes()
	}
	t.change(f, func() { f.buffer, f.whole = buffer{data: data}, true })
	f.restartCheck(f.newChecker())
	return true
}

func (t *Table) write(f *file, m *messages.Write, fresh *messages.Refreshed) {
	if f.writer != nil && f.lost {
		t.askReceipt(f, m)
		return
	}
	err := t.refusal(f)
	if err == nil && f.forgetful && !f.Flags.Append {
		// Its offsets count bytes that are gone, and were stored in another form.
		if err = messages.ErrBufferLost; m.Origin.Resent {
			t.askReceipt(f, m)
			return
		}
	}
	if err != nil {
		t.refuse(f, m.Slot, err)
		return
	}
	offset, confirms := m.Offset, f.Flags.Sync || t.Ack == messages.AckWrite
	switch {
	case (confirms || f.Format.Payload) && f.saving != nil:
		f.wait(m)
		return
	case f.Flags.Append:
		offset = len(f.data)
	case !f.whole || f.saved && !f.written && !f.emptied && offset != len(f.data):
		if !t.fill(f, m, fresh) {
			return
		}
	}
	if err = t.room(f, offset+len(m.Data)); err == nil {
		err = f.admit(offset, m.Data)
	}
	if err != nil {
		t.refuse(f, m.Slot, err)
		return
	}
	t.change(f, func() { f.writeAt(offset, m.Data) })
	t.edited(f)
	t.Recorder.Update(func(s *observability.Status) { s.Writes.Written++ })
	if continued := f.Format.Indivisible && len(m.Data) > splitSize; confirms && f.written && !continued {
		if known, err := f.validity(f.newChecker); known && err == nil {
			t.save(f, &messages.Save{Slot: m.Slot})
			return
		}
	}
	m.Answer(messages.Done{})
}

// holdsBytes does not count the line break behind a payload that has been used.
func (f *file) holdsBytes() bool {
	const fewBytes = 16
	trailing := f.Format.Payload && f.Format.JSON && f.tried > 0 && len(f.data) < fewBytes && len(bytes.TrimSpace(f.data)) == 0
	return len(f.data) > 0 && !trailing
}

func (t *Table) edited(f *file) {
	f.edits++
	f.written = f.holdsBytes()
	t.note(f)
	t.watchIdle(f)
}

func (t *Table) resize(f *file, m *messages.Resize, fresh *messages.Refreshed) {
	if f.writer != nil && f.lost {
		t.askReceipt(f, m)
		return
	}
	err := t.refusal(f)
	if err == nil {
		err = t.room(f, m.Size)
	}
	switch {
	case err != nil:
		t.refuse(f, m.Slot, err)
	case fresh == nil:
		t.refresh(m)
	case f.Format.Payload:
		m.Answer(fresh.Attr) // a handler has no content to cut
	case m.Size > 0 && f.Flags.Append:
		// An appender has only the file's end: commit that, then cut the file.
		if t.commitUnasked(f, messages.OpLateFlush, messages.Origin{}) {
			f.wait(m)
			return
		}
		t.links.Send(messages.Projection, &messages.Truncate{Slot: m.Slot, Node: m.Node, Size: m.Size})
	case m.Size == 0:
		if f.saving != nil {
			f.saving.length = 0
		}
		t.change(f, func() { f.buffer, f.whole, f.emptied, f.forgetful = buffer{}, true, true, false })
		f.restartCheck(f.newChecker())
		t.resized(f, m, fresh)
	case t.fill(f, m, fresh):
		f.forgetful = false
		t.change(f, func() { f.reshape(m.Size, len(f.data)) })
		t.resized(f, m, fresh)
	}
}

func (t *Table) resized(f *file, m *messages.Resize, fresh *messages.Refreshed) {
	t.edited(f)
	attr := fresh.Attr
	attr.Size, attr.Volatile = m.Size, true
	m.Answer(attr)
}

// lendBuffer adds what a handle has written to the rename of its file.
func (t *Table) lendBuffer(m *messages.Rename) {
	rename := *m
	rename.Asked = true
	if f := t.writing(m.Writer); f != nil && f.whole && f.poisoned == nil && !f.lost && !f.forgetful && !f.Flags.Append && !f.closed {
		rename.Buffer = new(f.lend())
	}
	t.links.Send(messages.Projection, &rename)
}

func (t *Table) retarget(open messages.OpenFile) {
	f := t.writing(open.Handle)
	if f == nil {
		return
	}
	f.OpenFile, f.checker = open, nil
	// What was valid for the old name has not been judged for the new one.
	if !f.Flags.Append && len(f.data) > 0 && f.poisoned == nil {
		t.edited(f)
	}
	if checker := f.newChecker(); len(f.data) <= recheckLimit && checker.Feed(f.data) == nil {
		f.checker, f.checked = checker, len(f.data)
	}
	t.record(f, false)
}
