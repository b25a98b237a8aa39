package cellplan

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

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

func indexOf(at layout.Target) (int, bool) {
	if len(at.Path) == 0 || at.Value() == nil || at.Base.Value.At(at.Path.Parent()).Kind() != fabric.Array {
		return 0, false
	}
	return fabric.ParseIndex(at.Path.Last())
}

// planInsertion is for a name that is about to be made. If that is in a gap or replaces
// an element, the location becomes the array's end, where it is added first. Otherwise it returns nil.
func (p *Planner) planInsertion(pl *Plan, name messages.Name, at *layout.Location) (*insertion, error) {
	u, dir := p.UnlinkedBy(name, pl.Origin.PID), p.Nodes.Node(name.Parent).Location()
	pl.fills = u
	number, isIndex := fabric.ParseIndex(layout.KeyOf(name.Name))
	index, inGap := p.Gaps.Of(dir).Index(number)
	if !isIndex || !inGap && (u == nil || u.Index < 0) {
		return nil, nil
	}
	array, err := layout.Resolve(p.Source, dir)
	if err != nil || array.Value() == nil || array.Value().Kind() != fabric.Array || index > array.Value().Len() && !inGap {
		return nil, err
	} else if index > array.Value().Len() {
		return nil, fmt.Errorf("%w: the array has become too short to have this name", fabric.ErrInvalid)
	}
	in := &insertion{array: array, index: index}
	at.Path = at.Path.Parent().Child(strconv.Itoa(array.Value().Len()))
	if inGap {
		pl.gaps = append(pl.gaps, gapEdit{at: array.Location, name: number})
	} else {
		in.elements, pl.meant = p.removeByName(u, dir, array.Value())
	}
	return in, nil
}

// removeByName is for a process that has removed several elements before it
// replaces one, unless someone else has changed the array since.
func (p *Planner) removeByName(u *Unlink, dir layout.Location, array *fabric.Value) (*fabric.Value, []layout.Removal) {
	var removals []layout.Removal
	beside := p.removalsBeside(u)
	for _, other := range beside {
		removals = append(removals, other.Removal)
	}
	shown, err := layout.Stat(p.Source, dir)
	if err != nil || len(beside) < 2 || !beside[len(beside)-1].left.Equal(shown.ModTime) || slices.ContainsFunc(removals, func(r layout.Removal) bool { return r.Value == nil }) {
		return nil, nil
	}
	return layout.AsNamed(array, removals)
}

// planGap is for a value that is about to leave its place.
func (p *Planner) planGap(pl *Plan, name messages.Name, at layout.Target) error {
	number, _ := fabric.ParseIndex(layout.KeyOf(name.Name))
	if _, inArray := indexOf(at); !inArray || !p.StableArrays {
		return nil
	}
	array := at.Location
	array.Role, array.Path = layout.Value, at.Path.Parent()
	pattern, err := layout.PatternAt(p.Source, array)
	exposed := array.Cell == fabric.Input && len(array.Path) > 0 && pattern.Exposes(array.Path[0])
	pl.gaps = append(pl.gaps, gapEdit{at: array, exposed: exposed, name: number, opens: true})
	return err
}
