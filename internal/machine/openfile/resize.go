package openfile

import "github.com/fabricfs/fabricfs/messages"

// resize is ftruncate. Emptying a file waits for its new content, as O_TRUNC does.
func (t *Table) resize(f *file, m *messages.Resize, fresh *messages.Refreshed) {
	if f.writer != nil && f.state == lost {
		t.askReceipt(f, m)
		return
	}
	err := t.refusal(f)
	if err == nil {
		err = t.checkRoom(f, m.Size)
	}
	if err != nil {
		t.refuse(f, m, err)
		return
	}
	switch other := t.writerToResize(f, m.Size); {
	case fresh == nil:
		t.refresh(m)
	case f.Format.Payload:
		t.Answer(m, fresh.Attr) // a handler has no content to cut
	case f.state == failed && !f.proxied:
		t.Fail(m, messages.Weighted(f.cause, messages.Quiet))
	case f.inFlight != nil:
		t.wait(f, m)
	case m.Size == 0:
		f.end = 0
		t.edited(f, onTruncate)
		t.answerSize(m, fresh)
	case other != nil:
		t.serve(other, &messages.Resize{Slot: m.Slot, On: messages.On{Handle: other.Handle}, Size: m.Size}, nil)
	default:
		t.setLength(f, m, fresh)
	}
}

// setLength commits at once if it shortens a file of which the handle holds nothing, as truncate(2) does.
func (t *Table) setLength(f *file, m *messages.Resize, fresh *messages.Refreshed) {
	alone := !f.state.private() && m.Size <= fresh.Content.Size()
	switch own := (f.state == committed || f.state == observed && m.Size == f.end) && fresh.Own; {
	case (f.state.private() || own) && f.extent != tail:
		f.extent = whole
	case f.state.empty() || t.emptiedByOther(f):
		alone = false
		t.setBuffer(f, nil, whole)
	case !t.fill(f, m, fresh):
		return
	}
	t.change(f, func() { f.reshape(m.Size, len(f.data)) })
	t.edited(f, onWrite)
	if (alone || t.confirms(f)) && f.complete() {
		t.commitFor(f, m)
		return
	}
	t.answerSize(m, fresh)
}

func (t *Table) answerSize(m *messages.Resize, fresh *messages.Refreshed) {
	attr := fresh.Attr
	attr.Size, attr.Volatile = m.Size, true
	t.Answer(m, attr)
}

// addBufferToRename adds what a handle has written to the rename of its file.
func (t *Table) addBufferToRename(m *messages.Rename) {
	rename := *m
	rename.Asked, rename.Writer = true, 0
	var latest *file
	for _, handle := range m.Writers {
		if f := t.writing(handle); f != nil && f.holdsFile() && (latest == nil || f.edited > latest.edited) {
			latest = f
		}
	}
	if latest != nil {
		rename.Writer, rename.Buffer = latest.Handle, new(latest.share())
	}
	t.Send(messages.Projection, &rename)
}

// holdsFile reports whether the buffer says more about the whole file than the store does.
func (f *file) holdsFile() bool { return f.extent != tail && (f.state.private() || f.state.empty()) }

func (t *Table) retarget(open messages.OpenFile) {
	f := t.writing(open.Handle)
	if f == nil {
		return
	}
	f.OpenFile, f.checker = open, nil
	// What was valid for the old name has not been checked for the new one.
	if f.state.private() {
		t.edited(f, onWrite)
	} else if f.state == truncated {
		t.edited(f, onTruncate)
	}
	f.recheck(f.newChecker())
}
