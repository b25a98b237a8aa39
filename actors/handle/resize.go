package handle

import "github.com/fabricfs/fabricfs/messages"

// resize is ftruncate. Emptying a file waits for its new content, as O_TRUNC does.
func (t *Table) resize(f *file, m *messages.Resize, fresh *messages.Refreshed) {
	if f.writer != nil && f.state == lost {
		t.askReceipt(f, m)
		return
	}
	err := t.refusal(f)
	if err == nil {
		err = t.room(f, m.Size)
	}
	if err != nil {
		t.refuse(f, m.Slot, err)
		return
	}
	switch other := t.writerToCut(f, m.Size); {
	case fresh == nil:
		t.refresh(m)
	case f.Format.Payload:
		m.Answer(fresh.Attr) // a handler has no content to cut
	case f.state == failed && !f.proxied:
		m.Fail(messages.Weighted(f.cause, messages.Quiet))
	case f.saving != nil:
		f.wait(m)
	case m.Size == 0:
		f.end = 0
		t.edited(f, onTruncate)
		answerSize(m, fresh)
	case other != nil:
		t.serve(other, &messages.Resize{Slot: m.Slot, On: messages.On{Handle: other.Handle}, Node: m.Node, Size: m.Size}, nil)
	default:
		t.cut(f, m, fresh)
	}
}

// cut commits at once if it shortens a file of which the handle holds nothing, as truncate(2) does.
func (t *Table) cut(f *file, m *messages.Resize, fresh *messages.Refreshed) {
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
		t.save(f, &messages.Save{Slot: m.Slot})
		return
	}
	answerSize(m, fresh)
}

func answerSize(m *messages.Resize, fresh *messages.Refreshed) {
	attr := fresh.Attr
	attr.Size, attr.Volatile = m.Size, true
	m.Answer(attr)
}

// lendBuffer adds what a handle has written to the rename of its file.
func (t *Table) lendBuffer(m *messages.Rename) {
	rename := *m
	rename.Asked, rename.Writer = true, 0
	var latest *file
	for _, handle := range m.Writers {
		if f := t.writing(handle); f != nil && f.holdsFile() && (latest == nil || f.edited > latest.edited) {
			latest = f
		}
	}
	if latest != nil {
		rename.Writer, rename.Buffer = latest.Handle, new(latest.lend())
	}
	t.links.Send(messages.Projection, &rename)
}

// holdsFile reports whether the buffer says more about the whole file than the store does.
func (f *file) holdsFile() bool { return f.extent != tail && (f.state.private() || f.state.empty()) }

func (t *Table) retarget(open messages.OpenFile) {
	f := t.writing(open.Handle)
	if f == nil {
		return
	}
	f.OpenFile, f.checker = open, nil
	// What was valid for the old name has not been judged for the new one.
	if f.state.private() {
		t.edited(f, onWrite)
	} else if f.state == truncated {
		t.edited(f, onTruncate)
	}
	if checker := f.newChecker(); len(f.data) <= recheckLimit && checker.Feed(f.data) == nil {
		f.checker, f.checked = checker, len(f.data)
	}
	t.record(f, false)
}
