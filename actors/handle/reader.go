package handle

import (
	"bytes"

	"github.com/fabricfs/fabricfs/fabric/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// reader is the revision that a handle reads. It takes the newest at offset
// zero, and keeps it for any other.
type reader struct {
	holding bool
	content layout.Content
	// atEnd is set once a read has found the end.
	atEnd bool

	listing            layout.Listing
	inode, parentInode uint64
}

func (t *Table) read(f *file, m *messages.Read, fresh *messages.Refreshed) {
	if f.showsBuffer() {
		m.Answer(window(f.data, m.Offset, m.Size))
		return
	}
	switch {
	case fresh != nil && (!fresh.Extend || fresh.Content.Extends(f.content)):
		f.holding, f.content = true, fresh.Content
	case fresh != nil:
	case m.Offset == 0 || !f.holding:
		t.refresh(m)
		return
	case f.atEnd && m.Offset >= f.content.Size():
		// For tail -f. Text that only grew is still one revision.
		t.links.Send(messages.Projection, &messages.Refresh{HandleRequest: m, Extend: true})
		return
	}
	data := messages.Data(f.content.Range(m.Offset, m.Size))
	if f.writer != nil && f.Flags.Append && !f.Format.Payload {
		data = append(data, window(f.data, max(0, m.Offset-f.content.Size()), m.Size-len(data))...)
	}
	f.atEnd = len(data) == 0
	m.Answer(data)
}

// showsBuffer reports whether the handle sees its own bytes, not the store's.
func (f *file) showsBuffer() bool {
	return f.writer != nil && (f.written || f.emptied) && (f.emptied || !f.Flags.Append) && !f.lost
}

func window(data []byte, offset, size int) messages.Data {
	rest := data[min(offset, len(data)):]
	return bytes.Clone(rest[:min(size, len(rest))])
}

func (t *Table) measure(f *file, m *messages.Measure, fresh *messages.Refreshed) {
	if fresh == nil {
		t.refresh(m)
		return
	}
	attr := fresh.Attr
	switch {
	case f.writer == nil:
	case f.showsBuffer() || f.Created && !f.saved:
		attr.Size, attr.Volatile = len(f.data), true
	case f.Flags.Append:
		attr.Size, attr.Volatile = attr.Size+len(f.data), true
	}
	m.Answer(attr)
}

func (t *Table) readdir(f *file, m *messages.Readdir, fresh *messages.Refreshed) {
	if fresh != nil {
		f.reader = reader{holding: true, listing: fresh.Listing, inode: fresh.Attr.Inode, parentInode: fresh.ParentInode}
	} else if m.Offset == 0 || !f.holding {
		t.refresh(m)
		return
	}
	var page messages.Entries
	for position, room := m.Offset, m.Size; position < dots+f.listing.Len(); position++ {
		entry, listed := f.dirEntry(position)
		if !listed {
			continue
		}
		if room -= entry.WireSize(); room < 0 {
			break
		}
		page = append(page, entry)
	}
	m.Answer(page)
}

// dots is the number of positions that "." and ".." take.
const dots = 2

func (r *reader) dirEntry(position int) (messages.DirEntry, bool) {
	switch position {
	case 0:
		return messages.DirEntry{Name: ".", Inode: r.inode, Kind: layout.Dir, Next: 1}, true
	case 1:
		return messages.DirEntry{Name: "..", Inode: r.parentInode, Kind: layout.Dir, Next: dots}, true
	}
	e, listed := r.listing.At(position - dots)
	return messages.DirEntry{Name: e.Name, Inode: layout.Inode(r.inode, e.Step, e.Kind), Kind: e.Kind, Next: position + 1}, listed
}
