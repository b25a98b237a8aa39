package projection

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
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
	// vacancyLife is how long a process may take from its unlink to its create.
	vacancyLife = 10 * time.Second
	// blindLife is how long a name is hidden from a lookup whose purpose is not known.
	blindLife    = time.Second
	maxVacancies = 4096
)

// vacancy is a name that a process has unlinked.
type vacancy struct {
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
	// standing is set for a cell's own file and for a directory's view, which are always there.
	standing bool
	// hidden is set once a lookup has found the name free.
	hidden bool
}

// vacancies are in the order of their unlinks.
type vacancies struct {
	byName map[messages.Name]*vacancy
	order  []*vacancy
}

func (vs *vacancies) add(v *vacancy) {
	v.since = time.Now()
	vs.byName[v.name], vs.order = v, append(vs.order, v)
}

func (vs *vacancies) expire() {
	for len(vs.order) > maxVacancies || len(vs.order) > 0 && time.Since(vs.order[0].since) > vacancyLife {
		if v := vs.order[0]; vs.byName[v.name] == v {
			delete(vs.byName, v.name)
		}
		vs.order[0] = nil
		vs.order = vs.order[1:]
	}
}

// vacancy returns what the caller's process has unlinked under a name, if anything.
func (p *Projection) vacancy(name messages.Name, caller uint32) *vacancy {
	v := p.vacancies.byName[name]
	if v != nil && (p.processes.Same(v.thread, caller) || v.standing && v.thread == caller) {
		return v
	}
	return nil
}

// noteRenumberingSeen is for an open. A process that lists the directory, or opens
// the element that has moved up, goes by the new names from then on.
func (p *Projection) noteRenumberingSeen(n *node, caller uint32) {
	if v := p.vacancy(n.entry(), caller); v != nil && v.Index >= 0 {
		p.vacancies.drop(func(other *vacancy) bool { return other.name.Parent == v.name.Parent && other.thread == v.thread })
	} else if n.kind == layout.Dir {
		p.vacancies.drop(func(v *vacancy) bool {
			return !v.standing && v.name.Parent == n.id && p.processes.Same(v.thread, caller)
		})
	}
}

// noteRewrites forgets the removals from a directory that a change writes whole.
func (p *Projection) noteRewrites(change fabric.Change) {
	for _, patch := range change.Patches {
		if pl := p.plans.byID[change.Op]; patch.Op == fabric.Set && patch.Value.IsContainer() && (pl == nil || pl.meant == nil) {
			p.vacancies.drop(func(v *vacancy) bool {
				return !v.standing && v.at.Ref() == change.Ref() && v.after < change.Seq && v.at.Path.Parent().HasPrefix(patch.Path)
			})
		}
	}
}

func (vs *vacancies) drop(ended func(*vacancy) bool) {
	vs.order = slices.DeleteFunc(vs.order, func(v *vacancy) bool {
		if !ended(v) {
			return false
		}
		if vs.byName[v.name] == v {
			delete(vs.byName, v.name)
		}
		return true
	})
}

// planVacancy is for the removal of a value.
func (p *Projection) planVacancy(pl *plan, r *messages.Remove, at layout.Target) {
	v := &vacancy{name: r.Name, thread: r.Origin.PID, at: at.Location, after: at.Base.Version, Removal: layout.Removal{Index: -1}, standing: len(at.Path) == 0}
	if !p.CFC.Mode.Checks() { // the new file's label may be lower than the old value's
		v.Value = at.Value()
	}
	if index, inArray := indexOf(at); inArray && !p.StableArrays {
		v.Index = index
	}
	pl.vacates = v
}

func indexOf(at layout.Target) (int, bool) {
	if len(at.Path) == 0 || at.Value() == nil || at.Base.Value.At(at.Path.Parent()).Kind() != fabric.Array {
		return 0, false
	}
	return fabric.ParseIndex(at.Path.Last())
}

// noteVacancies follows a mutation that has been shown.
func (p *Projection) noteVacancies(pl *plan) {
	if filled := pl.fills; filled != nil {
		for i, v := range p.removalsBeside(filled) {
			v.left = time.Time{}
			if pl.meant != nil {
				v.Removal = pl.meant[i]
			}
		}
		delete(p.vacancies.byName, filled.name)
	}
	if v := pl.vacates; v != nil {
		if dir := p.nodes.byID[v.name.Parent]; dir != nil && v.Index >= 0 {
			array, _ := layout.Stat(p.cache, dir.location())
			v.left = array.ModTime
		}
		p.vacancies.add(v)
	}
}

// removalsBeside returns the process's removals from one array since it last replaced an element.
func (p *Projection) removalsBeside(v *vacancy) (found []*vacancy) {
	for _, other := range p.vacancies.order {
		if other.name.Parent == v.name.Parent && !other.left.IsZero() && p.processes.Same(other.thread, v.thread) {
			found = append(found, other)
		}
	}
	return found
}

// intent is a worker's result.
type intent struct {
	messages.OnCleanupLane
	lookup *messages.Lookup
	// vacancy is nil for the view of a directory that the thread has just made.
	vacancy *vacancy
	procfs.Intent
}

// hideVacant fails a lookup that is part of a create of a name that is free for
// its caller, or puts it aside until that is known. A recursive copy needs this
// too: it makes x, and then creates x.json exclusively.
func (p *Projection) hideVacant(m *messages.Lookup) error {
	v, thread := p.vacancy(m.Name, m.Origin.PID), m.Origin.PID
	switch {
	case m.Judged:
		return nil
	case v != nil && v.standing && !v.hidden && time.Since(v.since) < blindLife:
		v.hidden = true // a proxy looks a name up before it creates it
		return fabric.ErrNotFound
	case v != nil && (v.standing || v.Index >= 0), v == nil && p.justMade(m):
		p.links.Go(func(context.Context) messages.Message {
			return &intent{lookup: m, vacancy: v, Intent: procfs.IntentOf(thread)}
		})
		return errPutAside
	}
	return nil
}

func (p *Projection) justMade(m *messages.Lookup) bool {
	stem, isView := strings.CutSuffix(m.Name.Name, ".json")
	parent := p.nodes.byID[m.Parent]
	if !isView || parent == nil || m.Origin.PID == 0 {
		return false
	}
	for dir := range parent.childrenAt(layout.Unescape(stem)) {
		if dir.maker == m.Origin.PID {
			dir.maker = 0
			return true
		}
	}
	return false
}

func (p *Projection) learnIntent(m *intent) {
	switch v := m.vacancy; {
	case v == nil && m.Intent == procfs.CreatesNew:
		p.vacancies.add(&vacancy{name: m.lookup.Name, thread: m.lookup.Origin.PID, Removal: layout.Removal{Index: -1}, standing: true, hidden: true})
	case v != nil && m.Intent >= procfs.Creates:
	case v != nil && m.Intent == procfs.Unknown && !v.hidden && time.Since(v.since) < blindLife:
		v.hidden = true // a wrong ENOENT loses nothing
	default:
		judged := *m.lookup
		judged.Judged = true
		p.serve(&judged)
		return
	}
	m.lookup.Fail(fabric.ErrNotFound)
}

// insertion is a new element that goes before others.
type insertion struct {
	array layout.Target
	index int
	// elements is set if the array is to have these first.
	elements *fabric.Value
}

func (in *insertion) wrap(planner layout.Planner) layout.Planner {
	if in == nil {
		return planner
	}
	planner = layout.Insert{Planner: planner, Array: in.array, Index: in.index}
	if in.elements != nil {
		planner = layout.Reset{Planner: planner, Array: in.array, Elements: in.elements}
	}
	return planner
}

// planInsertion is for a name that is about to be made. If that is in a gap or
// replaces an element, the location becomes the array's end, where it is added first.
func (p *Projection) planInsertion(pl *plan, name messages.Name, at *layout.Location) (*insertion, error) {
	v, dir := p.vacancy(name, pl.Origin.PID), p.nodes.byID[name.Parent].location()
	pl.fills = v
	number, isIndex := fabric.ParseIndex(layout.KeyOf(name.Name))
	index, inGap := p.gaps.of(dir).Index(number)
	if !isIndex || !inGap && (v == nil || v.Index < 0) {
		return nil, nil //nolint:nilnil // a nil insertion is valid
	}
	array, err := layout.Resolve(p.cache, dir)
	if err != nil || array.Value() == nil || array.Value().Kind() != fabric.Array || index > array.Value().Len() && !inGap {
		return nil, err
	} else if index > array.Value().Len() {
		return nil, fmt.Errorf("%w: the array has become too short to have this name", fabric.ErrInvalid)
	}
	in := &insertion{array: array, index: index}
	at.Path = at.Path.Parent().Child(strconv.Itoa(array.Value().Len()))
	if inGap {
		pl.gaps = append(pl.gaps, &gapEdit{array: arrayAt(array.Location), name: number})
	} else {
		in.elements, pl.meant = p.removeByName(v, dir, array.Value())
	}
	return in, nil
}

// removeByName is for a process that has removed several elements before it
// replaces one, unless someone else has changed the array since.
func (p *Projection) removeByName(v *vacancy, dir layout.Location, array *fabric.Value) (*fabric.Value, []layout.Removal) {
	var removals []layout.Removal
	beside := p.removalsBeside(v)
	for _, other := range beside {
		removals = append(removals, other.Removal)
	}
	shown, err := layout.Stat(p.cache, dir)
	if err != nil || len(beside) < 2 || !beside[len(beside)-1].left.Equal(shown.ModTime) || slices.ContainsFunc(removals, func(r layout.Removal) bool { return r.Value == nil }) {
		return nil, nil
	}
	return layout.AsNamed(array, removals)
}

func arrayAt(at layout.Location) array { return array{at: at} }

// planGap is for a value that is about to leave its place.
func (p *Projection) planGap(pl *plan, name messages.Name, at layout.Target) error {
	number, _ := fabric.ParseIndex(layout.KeyOf(name.Name))
	if _, inArray := indexOf(at); !inArray || !p.StableArrays {
		return nil
	}
	stored := at.Location
	stored.Role, stored.Path = layout.Value, at.Path.Parent()
	pattern, err := layout.PatternAt(p.cache, stored)
	edit := &gapEdit{array: arrayAt(stored), name: number, opens: true}
	edit.exposed = stored.Cell == fabric.Input && len(stored.Path) > 0 && pattern.Exposes(stored.Path[0])
	pl.gaps = append(pl.gaps, edit)
	return err
}
