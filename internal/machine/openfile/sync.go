package openfile

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// syncPoint is a request that waits for the changes made before it.
type syncPoint struct {
	messages.Request
	// next is the actor that it goes on to.
	next messages.Actor
	// edited holds the writers still to be heard from, and how far each had come.
	edited map[*file]messages.Stamp
	// truncations is set if a file that was only emptied waits no longer for its content.
	truncations bool
}

func (t *Table) sync(m *messages.Sync) {
	s := &syncPoint{Request: m, next: messages.Mutations, edited: map[*file]messages.Stamp{}}
	for _, f := range t.files {
		if f.writer != nil {
			s.edited[f] = f.edited
		}
	}
	t.syncs = append(t.syncs, s)
	t.advanceSyncs()
}

// lock commits the bytes of one file before its lock changes hands.
func (t *Table) lock(m *messages.LockFile) {
	s := &syncPoint{Request: m, next: messages.Locks, edited: map[*file]messages.Stamp{}, truncations: m.Action == messages.LockDrop}
	if f := t.files[m.Handle]; f != nil && (m.Action == messages.LockTry || m.Action == messages.LockWait) {
		f.reader = reader{}
	}
	for _, f := range t.writers[m.Node] {
		t.transition(f, onRead) // what it writes under the lock starts from the newest revision
		s.edited[f] = f.edited
	}
	t.syncs = append(t.syncs, s)
	t.advanceSyncs()
}

// due reports whether the writer has a change from before the request that is to be committed.
func (t *Table) due(s *syncPoint, f *file) bool {
	if f.state == truncated {
		return f.truncatable() && (s.truncations || t.heldByProxy(f))
	}
	return f.state == dirty || f.state == lost
}

func (t *Table) advanceSyncs() {
	t.syncs = slices.DeleteFunc(t.syncs, func(s *syncPoint) bool {
		for f, edited := range s.edited {
			if f.inFlight == nil && t.due(s, f) {
				t.commitPending(f, messages.Origin{})
			}
			if f.inFlight == nil {
				delete(s.edited, f)
				continue
			}
			if f.inFlight.edited >= edited {
				f.inFlight.covers = append(f.inFlight.covers, s)
			}
		}
		if len(s.edited) == 0 {
			t.Send(s.next, s.Request)
		}
		return len(s.edited) == 0 || s.Token().Decided()
	})
}
