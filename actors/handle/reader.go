package handle

import (
	"bytes"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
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
	m.Answer(f.sees(fresh.Attr))
}

// seek finds no holes: a value is data to its end.
func (t *Table) seek(f *file, m *messages.Seek, fresh *messages.Refreshed) {
	if fresh == nil {
		t.refresh(m)
		return
	}
	switch size := int64(f.sees(fresh.Attr).Size); {
	case m.Offset < 0 || m.Offset >= size:
		m.Fail(fabric.ErrPastEnd)
	case m.Hole:
		m.Answer(messages.Position(size))
	default:
		m.Answer(messages.Position(m.Offset))
	}
}

// sees returns the attributes with the size that this handle's bytes give the file.
func (f *file) sees(attr messages.Attr) messages.Attr {
	switch {
	case f.writer == nil:
	case f.showsBuffer() || f.Created && !f.saved:
		attr.Size, attr.Volatile = len(f.data), true
	case f.Flags.Append:
		attr.Size, attr.Volatile = attr.Size+len(f.data), true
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
		return messages.DirEntry{Name: ".", Inode: r.inode, Type: unix.S_IFDIR, Next: 1}, true
	case 1:
		return messages.DirEntry{Name: "..", Inode: r.parentInode, Type: unix.S_IFDIR, Next: dots}, true
	}
	types := [...]uint32{layout.Dir: unix.S_IFDIR, layout.File: unix.S_IFREG, layout.Symlink: unix.S_IFLNK}
	e, listed := r.listing.At(position - dots)
	return messages.DirEntry{Name: e.Name, Inode: layout.Inode(r.inode, e.Step, e.Kind), Type: types[e.Kind], Next: position + 1}, listed
}
