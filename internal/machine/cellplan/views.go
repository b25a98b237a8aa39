package cellplan

import (
	"cmp"

	"github.com/fabricfs/fabricfs/messages"
)

// RemovedViews keeps a view in being for one thread, after its directory has gone.
//
// Removing directory x also removes x.json. A recursive remove has listed both,
// and would fail on the second: for it, x.json stays until it is unlinked.
type RemovedViews map[listing]*lister

type listing struct {
	dir    messages.NodeID
	thread uint32
}

// lister is a thread that has a directory open.
type lister struct {
	handles int
	view    string
}

// CountListing adds to the number of handles that a thread has on a directory.
func (r RemovedViews) CountListing(dir messages.NodeID, thread uint32, change int) {
	key := listing{dir, thread}
	l := cmp.Or(r[key], &lister{})
	l.handles += change
	if l.handles > 0 {
		r[key] = l
	} else {
		delete(r, key)
	}
}

// NoteRemoved keeps the view of a directory. The next removal ends that.
func (r RemovedViews) NoteRemoved(m *messages.Remove) {
	if l := r[listing{m.Parent, m.Origin.PID}]; l != nil && m.Dir {
		l.view = m.Name.Name + ".json"
	} else if l != nil {
		l.view = ""
	}
}

// StillListed reports whether a name that is gone is such a view.
func (r RemovedViews) StillListed(name messages.Name, thread uint32) bool {
	l := r[listing{name.Parent, thread}]
	return l != nil && l.view != "" && l.view == name.Name
}
