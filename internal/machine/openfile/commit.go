package openfile

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/fabricfs/fabricfs/messages"
)

// MaxUnconfirmed bounds the commits whose writers were answered early.
// Past it, close waits for the commit.
const MaxUnconfirmed = 256

// commit is one that is in flight.
type commit struct {
	// length is how much of a tail it covers, and edited the last change.
	length int
	edited messages.Stamp
	early  bool
	// covers has the requests that it is the last commit for.
	covers []*syncPoint `ledger:"-"`
}

// Result is the answer to a Save, whoever gave it.
type Result struct {
	messages.Repeated
	Save *messages.Save
	Err  error
}

// wait has a request served again after the commit in flight.
func (t *Table) wait(f *file, m messages.HandleRequest) {
	f.waiting = append(f.waiting, m)
	t.waiters++
}

func (t *Table) serveWaiting(f *file) {
	waiting := f.waiting
	f.waiting, t.waiters = nil, t.waiters-len(waiting)
	for _, m := range waiting {
		t.serve(t.files[m.Through()], m, nil)
	}
}

// commitFor commits the buffer. The coordinator answers the request itself, so
// that the caller gets the result even if the handle actor dies.
func (t *Table) commitFor(f *file, m messages.Request) {
	t.startCommit(f, Commit{Save: &messages.Save{Slot: m.Token()}})
}

// commitLate is for a commit that no caller waits for.
func (t *Table) commitLate(f *file, save *messages.Save, origin messages.Origin) {
	t.startCommit(f, Commit{Save: save, Op: messages.OpLateFlush, Origin: origin})
}

func (t *Table) startCommit(f *file, c Commit) {
	t.touch(f)
	save := c.Save
	save.Handle, save.Append, save.Replace = f.Handle, f.extent != whole, f.extent == soleTail
	save.Edited, save.Emptied, save.Truncation = f.edited, f.emptied, f.state == truncated
	if !save.Discard && !save.Lost {
		if !f.Format.Payload {
			t.commitEarlier(f)
		}
		save.Text = f.share()
	}
	t.setInFlight(f, &commit{length: len(save.Text), edited: f.edited, early: save.Early})
	c.Path = f.Path
	t.Emit(c)
}

func (t *Table) setInFlight(f *file, c *commit) {
	if f.inFlight != nil && f.inFlight.early {
		t.Unconfirmed--
	}
	f.inFlight = c
	if c != nil && c.early {
		t.Unconfirmed++
	}
}

// askReceipt is for a handle whose buffer is lost. Only if this very request
// had committed it does the request succeed.
func (t *Table) askReceipt(f *file, m messages.HandleRequest) {
	if f.inFlight != nil {
		t.wait(f, m)
		return
	}
	t.startCommit(f, Commit{Save: &messages.Save{Slot: m.Token(), Lost: true}})
}

func (t *Table) report(f *file, err error) { t.Emit(Report{Path: f.Path, Err: err}) }

// pending reports whether the handle has a change to commit. Emptying a handler is none.
func (f *file) pending() bool { return f.state == dirty || f.state == truncated && !f.Format.Payload }

func (t *Table) flush(f *file, m *messages.Flush) {
	closing := m.Op == messages.OpFlush
	switch {
	case f.writer == nil:
		t.Answer(m, messages.Done{})
	case f.state == lost:
		t.askReceipt(f, m)
	case f.inFlight != nil && f.inFlight.early && closing && f.edited == f.inFlight.edited:
		t.Answer(m, messages.Done{})
	case f.inFlight != nil:
		t.wait(f, m)
	case f.state == failed || f.state == rejected:
		t.Fail(m, messages.Weighted(f.cause, messages.Quiet))
	case !f.pending() || closing && f.state == truncated:
		// A shell closes a copy of the descriptor before it writes anything.
		t.Answer(m, messages.Done{})
	default:
		t.flushPending(f, m, closing)
	}
}

func (t *Table) flushPending(f *file, m *messages.Flush, closing bool) {
	switch known, err := f.validity(f.newChecker); {
	case err != nil:
		// Every child that inherits the descriptor flushes it in mid-document.
		weight := messages.Quiet
		if f.reported == 0 {
			weight, f.reported = messages.Provisional, f.edited
		}
		t.Fail(m, messages.Weighted(err, weight))
	case closing && known && t.Ack == messages.AckLocal && !f.Flags.Sync && t.online(f) && t.Unconfirmed < MaxUnconfirmed:
		t.commitLate(f, &messages.Save{Early: true}, messages.Origin{})
		t.Answer(m, messages.Done{})
	default:
		t.commitFor(f, m)
	}
}

// commitPending commits what is pending, or records why it cannot. It reports
// whether a commit is in flight.
func (t *Table) commitPending(f *file, origin messages.Origin) bool {
	switch {
	case f.inFlight != nil:
	case f.state == lost:
		t.commitLate(f, &messages.Save{Lost: true}, origin)
	case f.pending():
		// A truncation is checked by its commit, which drops it if it has been overtaken.
		_, err := f.validity(f.newChecker)
		if err == nil || f.state == truncated {
			t.commitLate(f, &messages.Save{}, origin)
			break
		}
		f.cause = err
		t.transition(f, onReject)
		if f.reported == f.edited {
			err = messages.Weighted(err, messages.Unlisted)
		}
		t.report(f, err)
	}
	return f.inFlight != nil
}

// release keeps the writer until the projection has let go of the handle.
// Without it, a release that is resent would truncate again.
func (t *Table) release(f *file, m *messages.Release) {
	if f.writer != nil && f.state != closed {
		if t.commitPending(f, m.Origin) || t.discard(f) {
			t.wait(f, m)
			return
		}
		t.transition(f, onRelease)
	}
	t.Answer(m, messages.Done{})
}

// discard takes back a new file whose content was refused, and reports whether that is under way.
func (t *Table) discard(f *file) bool {
	if f.Created && (f.state == failed || f.state == rejected) && f.inFlight == nil && t.online(f) {
		f.Created = false
		t.commitLate(f, &messages.Save{Discard: true}, messages.Origin{})
	}
	return f.inFlight != nil
}

func (t *Table) finishCommit(r *Result) {
	f := t.writing(r.Save.Handle)
	if f == nil {
		return
	}
	ended := cmp.Or(f.inFlight, &commit{})
	t.setInFlight(f, nil)
	switch latest := r.Save.Edited == f.edited; {
	case r.Save.Discard:
	case r.Err == nil:
		t.committed(f, r.Save, ended.length)
	case r.Save.Lost || errors.Is(r.Err, messages.ErrUnknown):
		t.fail(f, r.Err) // another attempt could apply it twice
	case latest && f.state.pending() && (!r.Save.Origin.Tentative || messages.Errno(r.Err) != syscall.EINVAL):
		f.cause = r.Err
		t.transition(f, onReject)
	}
	if f.Format.Payload && f.state != failed && f.state != lost {
		// Whatever came of it, that document has had its one call.
		t.setBuffer(f, nil, tail)
	}
	if len(f.waiting) == 0 {
		for _, s := range ended.covers {
			delete(s.edited, f)
		}
	}
	t.serveWaiting(f)
	t.advanceSyncs()
}

func (t *Table) committed(f *file, save *messages.Save, covered int) {
	f.Created, f.reported = false, 0
	if save.Append && f.extent != whole && f.state == dirty {
		t.change(f, func() { f.consume(covered) })
		f.extent = tail
	}
	if save.Edited == f.edited {
		t.transition(f, onCommit)
	}
	t.Flushed++
}
