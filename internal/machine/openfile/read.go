package openfile

import (
	"bytes"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// reader is the revision that a handle reads. It takes the newest at offset
// zero, and keeps it for any other.
type reader struct {
	holding bool
	content layout.Content
	// atEnd is set once a read has found the end.
	atEnd bool
	// midway is set while the last read has left some of the revision.
	midway bool

	listing            layout.Listing
	inode, parentInode uint64
}

func (t *Table) read(f *file, m *messages.Read, fresh *messages.Refreshed) {
	f.user = m.Origin.PID
	switch {
	case fresh == nil && f.writer != nil && !f.state.private() && t.showsBuffer(f):
		t.refresh(m) // the truncation may have been overtaken
		return
	case f.writer != nil && t.showsBuffer(f):
		t.Answer(m, window(f.shown(), m.Offset, m.Size))
		return
	case fresh != nil && (!fresh.Extend || fresh.Content.Extends(f.content)):
		f.holding, f.content = true, fresh.Content
	case fresh != nil:
	case m.Offset == 0 || !f.holding:
		t.refresh(m)
		return
	case f.atEnd && m.Offset >= f.content.Size():
		// For tail -f. Text that only grew is still one revision.
		t.Send(messages.Projection, &messages.Refresh{HandleRequest: m, Extend: true})
		return
	}
	data := messages.Data(f.content.Range(m.Offset, m.Size))
	if f.writer != nil && !f.Format.Payload {
		if f.state.private() {
			data = append(data, window(f.data, max(0, m.Offset-f.content.Size()), m.Size-len(data))...)
		}
		t.transition(f, onRead)
	}
	f.atEnd, f.midway = len(data) == 0, m.Offset+len(data) < f.content.Size()
	t.Answer(m, data)
}

// showsBuffer reports whether a writer sees nothing of the store's revision.
func (t *Table) showsBuffer(f *file) bool {
	return !f.Format.Payload && (f.holdsFile() || t.emptiedByOther(f) && !f.state.private())
}

// shown returns the bytes that such a writer sees.
func (f *file) shown() []byte {
	if f.state.private() {
		return f.data
	}
	return nil
}

func window(data []byte, offset, size int) messages.Data {
	rest := data[min(offset, len(data)):]
	return bytes.Clone(rest[:min(size, len(rest))])
}

func (t *Table) fstat(f *file, m *messages.Fstat, fresh *messages.Refreshed) {
	if fresh == nil {
		t.refresh(m)
		return
	}
	t.Answer(m, t.attrAsSeen(f, fresh.Attr))
}

// seek finds no holes: a value is data to its end.
func (t *Table) seek(f *file, m *messages.Seek, fresh *messages.Refreshed) {
	if fresh == nil {
		t.refresh(m)
		return
	}
	reply, err := m.InDense(int64(t.attrAsSeen(f, fresh.Attr).Size))
	t.Emit(machine.Reply{Slot: m.Slot, Reply: reply, Err: err})
}

// attrAsSeen returns the attributes with the size that this handle's bytes give the file.
func (t *Table) attrAsSeen(f *file, attr messages.Attr) messages.Attr {
	if size := t.sizeOf(f, attr.Size); size != attr.Size {
		attr.Size, attr.Volatile = size, true
	}
	return attr
}

func (t *Table) readdir(f *file, m *messages.Readdir, fresh *messages.Refreshed) {
	if fresh != nil {
		f.reader = reader{holding: true, listing: fresh.Listing, inode: fresh.Attr.Inode, parentInode: fresh.ParentInode}
	} else if m.Offset == 0 || !f.holding {
		t.refresh(m)
		return
	}
	types := [...]uint32{layout.Dir: unix.S_IFDIR, layout.File: unix.S_IFREG, layout.Symlink: unix.S_IFLNK}
	page := messages.NewPage(m, f.inode, f.parentInode)
	for i := max(m.Offset-messages.Dots, 0); i < f.listing.Len(); i++ {
		e, listed := f.listing.At(i)
		if listed && !page.Add(messages.DirEntry{Name: e.Name, Inode: layout.Inode(f.inode, e.Step, e.Kind), Type: types[e.Kind], Next: messages.Dots + i + 1}) {
			break
		}
	}
	t.Answer(m, page.Entries)
}
