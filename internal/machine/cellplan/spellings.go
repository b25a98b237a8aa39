package cellplan

import (
	"hash/crc32"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// maxSpellings bounds the values whose spelling is remembered.
const maxSpellings = 1 << 16

// spelling is how a value was written through this mount, for as long as it has not changed.
type spelling struct {
	layout.Spelling
	// temporary is set for a new file, which a rename may yet give to another value as text.
	temporary bool
}

// valueID follows a value when its array is renumbered or a directory above it
// is renamed. It has a path only if the value has no time of its own.
type valueID struct {
	cell    fabric.CellRef
	changed int64
	text    uint32
	pointer string
}

func valueIDOf(at layout.Location, v *fabric.Value) valueID {
	const sample = 64
	start := v.Text()[:min(len(v.Text()), sample)]
	id := valueID{cell: at.Ref(), changed: v.ModTime(nil).UnixNano(), text: crc32.ChecksumIEEE([]byte(start))}
	if id.changed == 0 {
		id.pointer = at.Path.Pointer()
	}
	return id
}

// spellings forgets its older half when it is full.
type spellings struct{ recent, older map[valueID]spelling }

func (s *spellings) note(at layout.Location, v *fabric.Value, written spelling) {
	id := valueIDOf(at, v)
	delete(s.older, id)
	if !written.Tells(v) && !written.temporary {
		delete(s.recent, id)
		return
	}
	if s.recent == nil || len(s.recent) >= maxSpellings/2 {
		s.recent, s.older = map[valueID]spelling{}, s.recent
	}
	s.recent[id] = written
}

func (s *spellings) of(at layout.Target) (spelling, bool) {
	v := at.Value()
	if at.Role != layout.Value || v == nil || v.IsContainer() {
		return spelling{}, false
	}
	id := valueIDOf(at.Location, v)
	written, found := s.recent[id]
	if !found {
		written, found = s.older[id]
	}
	return written, found
}

// NoteSpelling remembers how the value at a location was written. Temporary is for a file that its writer has created.
func (p *Planner) NoteSpelling(at layout.Location, v *fabric.Value, written layout.Spelling, temporary bool) {
	p.spellings.note(at, v, spelling{written, temporary})
}
