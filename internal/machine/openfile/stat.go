package openfile

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// view is the size that one descriptor gives its file.
type view struct {
	messages.Descriptor
	user uint32
	// own is set if that comes from what the descriptor holds.
	own bool
}

// stat answers for a node whose descriptors may each read something else. The
// kernel does not say which one an fstat is on, so the caller gets the one that
// its process has used last, or else its parent has. Any other gets what is being written.
func (t *Table) stat(m *messages.Stat) {
	views := make([]view, len(m.Descriptors))
	for i, d := range m.Descriptors {
		t.noteChanged(m.Node, d.Changed)
		views[i].Descriptor = d
	}
	for i := range views {
		v := &views[i]
		f := t.files[v.Handle]
		if f == nil {
			continue
		}
		if f.proxied && f.writer != nil && f.inFlight == nil {
			t.transition(f, onReuse)
		}
		size := t.sizeOf(f, v.Size)
		f.measured = size
		v.user, v.Used, v.own, v.Size = f.user, max(v.Used, f.used), f.writer != nil && size != v.Size, size
	}
	attr := m.Attr
	if slices.ContainsFunc(views, func(v view) bool { return v.Size != attr.Size }) {
		slices.SortFunc(views, func(a, b view) int { return int(b.Used - a.Used) })
		if i := t.pick(views, m.Origin.PID); i >= 0 {
			attr.Size = views[i].Size
		}
	}
	t.Answer(m, attr)
}

func (t *Table) pick(views []view, caller uint32) int {
	for _, process := range t.Processes.Lineage(caller) {
		if i := slices.IndexFunc(views, func(v view) bool { return t.Processes.Of(v.user) == process || t.Processes.Of(v.Opener) == process }); i >= 0 {
			return i
		}
	}
	return slices.IndexFunc(views, func(v view) bool { return v.own })
}

// sizeOf returns how much a handle would read of a file whose newest revision has this size.
func (t *Table) sizeOf(f *file, newest int) int {
	switch {
	case f.writer == nil && f.midway && len(t.writers[f.Node]) == 0:
		return f.content.Size()
	case f.writer == nil || f.Format.Payload:
		return newest
	case t.showsBuffer(f):
		return len(f.shown())
	case f.state.private():
		return newest + len(f.data)
	}
	return newest
}
