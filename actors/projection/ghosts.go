package projection

import (
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// vacancyLife is how long mv may take from its unlink to its create.
const vacancyLife = time.Second

// ghosts lets two names behave, for one thread and for a moment, as they would
// on a disk, where tools count on it.
//
// Removing directory x also removes x.json. A recursive remove has listed both,
// and would fail on the second: for it, x.json lingers until it is unlinked.
//
// Unlinking input.json leaves {} there. A mv from another filesystem unlinks
// its target and then creates it exclusively: for it, the name is free once.
type ghosts struct {
	listers   map[visit]*lister
	vacancies map[messages.Name]vacancy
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

type vacancy struct {
	thread uint32
	until  time.Time
	seen   bool
}

func newGhosts() ghosts {
	return ghosts{listers: map[visit]*lister{}, vacancies: map[messages.Name]vacancy{}}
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

func (g ghosts) vacate(name messages.Name, thread uint32) {
	for other, v := range g.vacancies {
		if time.Now().After(v.until) {
			delete(g.vacancies, other)
		}
	}
	g.vacancies[name] = vacancy{thread: thread, until: time.Now().Add(vacancyLife)}
}

func (g ghosts) vacant(name messages.Name, thread uint32) bool {
	v, ok := g.vacancies[name]
	return ok && v.thread == thread && time.Now().Before(v.until)
}

// hides reports whether this lookup is the one that finds the name free.
func (g ghosts) hides(name messages.Name, thread uint32) bool {
	v := g.vacancies[name]
	if v.seen || !g.vacant(name, thread) {
		return false
	}
	v.seen = true
	g.vacancies[name] = v
	return true
}
