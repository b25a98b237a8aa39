package cellplan

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// A process that unlinks a name and creates it again is replacing it, as git, tar
// and mv do. The unlink is committed like any other. The create then goes in at
// the old index, and if its content is refused, the old value is put back.
//
// Such a name may still be there for everyone else: a cell's own file is {} once
// unlinked, and an array gives the name to its next element. The kernel fails an
// exclusive create of a name that it has found, and does not say what a lookup is
// for. So that one lookup has to be told from others by the thread's system call.

const (
	// replaceWithin is how long a process may take from its unlink to its create.
	replaceWithin = 10 * time.Second
	// hideWithin is how long a name is hidden from a lookup whose purpose is not known.
	hideWithin = time.Second
	maxUnlinks = 4096
)

// Unlink is a name that a process has unlinked.
type Unlink struct {
	name   messages.Name
	thread uint32
	since  time.Time
	// at is where the value was, as of the version after.
	at    layout.Location
	after fabric.Seq
	// Value is nil if it may not be put back. Index is that of an array that was renumbered, or -1.
	layout.Removal
	// left is the array's time of change after the removal, until another name in it is replaced.
	left time.Time
	// remade is the commit that has made the removal again by name. The feed may bring that after its plan is gone.
	remade fabric.OpID
	// permanent is set for a cell's own file and for a directory's view, which are always there.
	permanent bool
	// hidden is set once a lookup has found the name free.
	hidden bool
}

// unlinks are in the order of their calls.
type unlinks struct {
	byName map[messages.Name]*Unlink
	order  []*Unlink
}

func (us *unlinks) add(u *Unlink, now time.Time) {
	u.since = now
	us.byName[u.name], us.order = u, append(us.order, u)
}

func (us *unlinks) unindex(u *Unlink) {
	if us.byName[u.name] == u {
		delete(us.byName, u.name)
	}
}

func (us *unlinks) expire(now time.Time) {
	for len(us.order) > maxUnlinks || len(us.order) > 0 && now.Sub(us.order[0].since) > replaceWithin {
		us.unindex(us.order[0])
		us.order[0] = nil
		us.order = us.order[1:]
	}
}

func (us *unlinks) drop(ended func(*Unlink) bool) {
	us.order = slices.DeleteFunc(us.order, func(u *Unlink) bool {
		if ended(u) {
			us.unindex(u)
			return true
		}
		return false
	})
}

// WasUnlinked reports whether any process may be replacing a name. The kernel must not cache that.
func (p *Planner) WasUnlinked(name messages.Name) bool { return p.unlinks.byName[name] != nil }

// UnlinkedBy returns what the caller's process has unlinked under a name, or nil.
func (p *Planner) UnlinkedBy(name messages.Name, caller uint32) *Unlink {
	u := p.unlinks.byName[name]
	if u != nil && (p.SameProcess(u.thread, caller) || u.permanent && u.thread == caller) {
		return u
	}
	return nil
}

// NoteOpen is for a node under a name. A process that lists the directory, or opens
// the element that has moved up, goes by the new names from then on.
func (p *Planner) NoteOpen(node messages.NodeID, name messages.Name, isDir bool, caller uint32) {
	if u := p.UnlinkedBy(name, caller); u != nil && u.Index >= 0 {
		p.unlinks.drop(func(other *Unlink) bool { return other.name.Parent == name.Parent && other.thread == u.thread })
	} else if isDir {
		p.unlinks.drop(func(u *Unlink) bool { return !u.permanent && u.name.Parent == node && p.SameProcess(u.thread, caller) })
	}
}

// noteRewrites forgets the removals from a directory that a change writes whole.
func (p *Planner) noteRewrites(change fabric.Change) {
	for _, patch := range change.Patches {
		if pl := p.plans[change.Op]; patch.Op == fabric.Set && patch.Value.IsContainer() && (pl == nil || pl.meant == nil) {
			p.unlinks.drop(func(u *Unlink) bool {
				return !u.permanent && (u.remade == fabric.OpID{} || u.remade != change.Op) &&
					u.at.Ref() == change.Ref() && u.after < change.Seq && u.at.Path.Parent().HasPrefix(patch.Path)
			})
		}
	}
}

// planUnlink is for the removal of a value.
func (p *Planner) planUnlink(pl *Plan, r *messages.Remove, at layout.Target) {
	u := &Unlink{name: r.Name, thread: r.Origin.PID, at: at.Location, after: at.Base.Version, Removal: layout.Removal{Index: -1}, permanent: len(at.Path) == 0}
	if !p.CFC.Checks() { // the new file's label may be lower than the old value's
		u.Value = at.Value()
	}
	if index, inArray := indexOf(at); inArray && !p.StableArrays {
		u.Index = index
	}
	pl.vacates = u
}

// noteUnlinks follows a mutation that has been shown.
func (p *Planner) noteUnlinks(id fabric.OpID, pl *Plan) {
	if filled := pl.fills; filled != nil {
		for i, u := range p.removalsBeside(filled) {
			u.left = time.Time{}
			if pl.meant != nil {
				u.Removal, u.remade = pl.meant[i], id
			}
		}
		delete(p.unlinks.byName, filled.name)
	}
	if u := pl.vacates; u != nil {
		if dir := p.Nodes.Node(u.name.Parent); dir != nil && u.Index >= 0 {
			array, _ := layout.Stat(p.Source, dir.Location())
			u.left = array.ModTime
		}
		p.unlinks.add(u, p.now)
	}
}

// removalsBeside returns the process's removals from one array since it last replaced an element.
func (p *Planner) removalsBeside(u *Unlink) (found []*Unlink) {
	for _, other := range p.unlinks.order {
		if other.name.Parent == u.name.Parent && !other.left.IsZero() && p.SameProcess(other.thread, u.thread) {
			found = append(found, other)
		}
	}
	return found
}

// Hides says whether a lookup by the process that has unlinked a name is to find it free. If that
// depends on the thread's system call, it reports unsure, and HidesFrom decides.
func (p *Planner) Hides(u *Unlink) (hides, unsure bool) {
	if u.permanent && p.hideOnce(u) { // a proxy looks a name up before it creates it
		return true, false
	}
	return false, u.permanent || u.Index >= 0
}

func (p *Planner) hideOnce(u *Unlink) bool {
	if u.hidden || p.now.Sub(u.since) >= hideWithin {
		return false
	}
	u.hidden = true
	return true
}

// HidesFrom decides by a thread's intent. Without an Unlink, the name is the view of a
// directory that the thread has just made: a recursive copy makes x, and then creates x.json exclusively.
func (p *Planner) HidesFrom(m *messages.Lookup, u *Unlink, intent procfs.Intent) bool {
	switch {
	case u == nil && intent == procfs.CreatesNew:
		p.unlinks.add(&Unlink{name: m.Name, thread: m.Origin.PID, Removal: layout.Removal{Index: -1}, permanent: true, hidden: true}, p.now)
		return true
	case u == nil:
		return false
	}
	return intent >= procfs.Creates || intent == procfs.Unknown && p.hideOnce(u) // a wrong ENOENT loses nothing
}
