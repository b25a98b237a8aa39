package messages

import (
	"iter"

	"golang.org/x/sys/unix"
)

// Dots is the number of positions that "." and ".." take at the start of a listing.
const Dots = 2

// Page builds the answer to a Readdir.
type Page struct {
	Entries Entries
	// Offset is the position at which it starts.
	Offset int
	room   int
	// extra is what each entry takes besides itself.
	extra int
}

// NewPage begins with the dots, if they are asked for.
func NewPage(m *Readdir, inode, parentInode uint64) *Page {
	p := &Page{Offset: m.Offset, room: m.Size}
	if m.WithNodes {
		p.extra = NodeWireSize
	}
	p.Add(DirEntry{Name: ".", Inode: inode, Type: unix.S_IFDIR, Next: 1})
	p.Add(DirEntry{Name: "..", Inode: parentInode, Type: unix.S_IFDIR, Next: Dots})
	return p
}

// MaxEntries returns how many more may fit.
func (p *Page) MaxEntries() int { return max(p.room, 0) / (p.extra + DirEntry{Name: "a"}.WireSize()) }

// Add skips an entry that comes before the page, and reports false once the page is full.
func (p *Page) Add(e DirEntry) bool {
	if e.Next > p.Offset {
		p.room -= p.extra + e.WireSize()
		if p.room >= 0 {
			p.Entries = append(p.Entries, e)
		}
	}
	return p.room >= 0
}

// Nodes yields those that the page gives the kernel.
func (entries Entries) Nodes() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, e := range entries {
			if e.Node != nil && !yield(*e.Node) {
				return
			}
		}
	}
}
