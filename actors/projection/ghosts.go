package projection

import (
	"github.com/fabricfs/fabricfs/messages"
)

// ghosts lets a name behave, for one thread and for a moment, as it would
// on a disk, where tools count on it.
//
// Removing directory x also removes x.json. A recursive remove has listed both,
// and would fail on the second: for it, x.json lingers until it is unlinked.
type ghosts struct {
	listers map[visit]*lister
}

type visit struct {
	dir    messages.NodeID
	thread uint32
}

// lister is a thread that has a directory open.
type lister struct {
	handles int
	ghost   string
}

func newGhosts() ghosts {
	return ghosts{listers: map[visit]*lister{}}
}

// listing counts a directory's handle in or out.
func (g ghosts) listing(dir *pin, change int) {
	key := visit{dir.node.id, dir.opener}
	if g.listers[key] == nil {
		g.listers[key] = &lister{}
	}
	if g.listers[key].handles += change; g.listers[key].handles <= 0 {
		delete(g.listers, key)
	}
}

// leave makes a ghost of a name or, given none, lays the ghost to rest.
func (g ghosts) leave(name messages.Name, thread uint32) {
	if l := g.listers[visit{name.Parent, thread}]; l != nil {
		l.ghost = name.Name
	}
}

func (g ghosts) haunts(name messages.Name, thread uint32) bool {
	l := g.listers[visit{name.Parent, thread}]
	return l != nil && l.ghost != "" && l.ghost == name.Name
}
