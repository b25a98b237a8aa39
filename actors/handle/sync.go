package handle

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// syncPoint is a Sync that waits for the bytes written before it.
type syncPoint struct {
	*messages.Sync
	// edits holds the writers still to be heard from, and how far each had come.
	edits map[*file]uint64
}

func (t *Table) sync(m *messages.Sync) {
	s := &syncPoint{Sync: m, edits: map[*file]uint64{}}
	for _, f := range t.files {
		if f.writer != nil {
			s.edits[f] = f.edits
		}
	}
	t.syncs = append(t.syncs, s)
	t.advanceSyncs()
}

func (t *Table) advanceSyncs() {
	t.syncs = slices.DeleteFunc(t.syncs, func(s *syncPoint) bool {
		for f, edits := range s.edits {
			// A file that was only truncated is still waiting for its content.
			if f.saving == nil && (f.lost || f.written && f.tried < edits) {
				t.commitUnasked(f, messages.OpLateFlush, messages.Origin{})
			}
			if f.saving == nil || f.tried >= edits && len(f.waiting) == 0 {
				delete(s.edits, f)
			} else {
				f.saving.awaited.Store(true)
			}
		}
		if len(s.edits) == 0 {
			t.links.Send(messages.Mutations, s.Sync)
		}
		return len(s.edits) == 0 || s.Decided()
	})
}
