package scratch

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Merge returns the commits that apply a space's pieces to the base, in order,
// or else the paths in conflict. Holder says which piece has a name in the base.
func Merge(space string, pieces []Piece, holder func(name string) fabric.PieceID) (commits []fabric.Commit, conflicts []string) {
	// Names may be swapped or used again, so they are given up before any is taken.
	vacate, rename, fill := fabric.Commit{Space: space}, fabric.Commit{Space: space}, fabric.Commit{Space: space}
	var claimed []string
	for _, p := range pieces {
		switch {
		case len(p.Changes()) == 0, p.Ours == nil && p.Theirs == nil:
		case p.Origin == nil:
			claimed = append(claimed, p.Ours.Name)
			p.create(&fill)
		case p.Ours == nil:
			conflicts, vacate.Delete = append(conflicts, p.basePaths()...), append(vacate.Delete, p.ID)
		case p.Theirs == nil:
			conflicts = append(conflicts, p.basePaths()...)
		default:
			conflicts = append(conflicts, p.mergeCells(&fill)...)
			if p.Ours.Name == p.Origin.Name || p.Ours.Name == p.Theirs.Name {
				continue
			} else if p.Theirs.Name != p.Origin.Name {
				conflicts = append(conflicts, PiecePath(space, p.Origin.Name))
			}
			claimed, rename.Rename = append(claimed, p.Ours.Name), append(rename.Rename, fabric.PieceName{ID: p.ID, Name: p.Ours.Name})
		}
	}
	for _, name := range claimed {
		switch id := holder(name); {
		case id == "" || slices.Contains(vacate.Delete, id):
		case slices.ContainsFunc(rename.Rename, func(r fabric.PieceName) bool { return r.ID == id }):
			vacate.Rename = append(vacate.Rename, fabric.PieceName{ID: id, Name: string(id)})
		default:
			conflicts = append(conflicts, PiecePath(space, name))
		}
	}
	return []fabric.Commit{vacate, rename, fill}, conflicts
}

func (p Piece) create(c *fabric.Commit) {
	value := p.Ours.value
	c.Create = append(c.Create, fabric.NewPiece{
		ID: p.ID, Name: p.Ours.Name,
		Input: value(fabric.Input), Result: value(fabric.Result), Source: value(fabric.Source), Labels: value(fabric.Labels),
	})
	empty := fabric.Cell{Ref: fabric.CellRef{Space: p.Space, Piece: p.ID, Name: fabric.Drafts}, Value: fabric.NewObject()}
	c.Edits = append(c.Edits, edit(empty, value(fabric.Drafts))...)
}

// basePaths returns all that the base has changed in the piece.
func (p Piece) basePaths() []string { return pathsOf(changes(p.Space, p.Origin, p.Theirs)) }

func pathsOf(changes []fabric.LayerChange) (paths []string) {
	for _, change := range changes {
		paths = append(paths, change.Path)
	}
	return paths
}

// indivisible reports a piece whose cells follow from each other: a result or
// labels that were worked out for one input would be wrong for a merged one.
func (p Piece) indivisible() bool {
	return slices.ContainsFunc([]*State{p.Origin, p.Ours, p.Theirs}, func(s *State) bool { return s.live() || s.value(fabric.Labels).Len() > 0 })
}

func (p Piece) mergeCells(c *fabric.Commit) (conflicts []string) {
	cellChanges := func(s *State) []fabric.LayerChange {
		return changes(p.Space, p.Origin, &State{Name: p.Origin.Name, Cells: s.Cells})
	}
	alike := !slices.ContainsFunc(fabric.CellNames(), func(name fabric.CellName) bool { return !p.Ours.value(name).Equal(p.Theirs.value(name)) })
	if theirs := cellChanges(p.Theirs); p.indivisible() && !alike && len(theirs) > 0 && len(cellChanges(p.Ours)) > 0 {
		return pathsOf(theirs)
	}
	for _, name := range fabric.CellNames() {
		merged := merge(nil, p.Origin.value(name), p.Ours.value(name), p.Theirs.value(name), func(at fabric.Path, origin, theirs *fabric.Value) {
			conflicts = append(conflicts, pathsOf(differences(PiecePath(p.Space, p.Origin.Name), name, at, origin, theirs))...)
		})
		c.Edits = append(c.Edits, edit(p.Theirs.Cells[name], merged)...)
	}
	return conflicts
}

// merge goes into objects only: an index of an array may mean another element to each side.
func merge(at fabric.Path, origin, ours, theirs *fabric.Value, conflict func(at fabric.Path, origin, theirs *fabric.Value)) *fabric.Value {
	isObject := func(v *fabric.Value) bool { return v != nil && v.Kind() == fabric.Object && isDir(v) }
	switch {
	case ours.Equal(origin), ours.Equal(theirs):
		return theirs
	case theirs.Equal(origin):
		return ours
	case !isObject(origin) || !isObject(ours) || !isObject(theirs):
		conflict(at, origin, theirs)
		return theirs
	}
	var members []fabric.Member
	for _, key := range keysOf(theirs, ours) {
		if v := merge(at.Child(key), origin.Get(key), ours.Get(key), theirs.Get(key), conflict); v != nil {
			members = append(members, fabric.Member{Key: key, Value: v})
		}
	}
	return fabric.NewObject(members...)
}

// edit returns what gives a cell a value: small patches, unless only setting
// the whole keeps the order of the keys.
func edit(cell fabric.Cell, value *fabric.Value) []fabric.Edit {
	if cell.Value.Equal(value) {
		return nil
	}
	patches := fabric.Diff(nil, cell.Value, value)
	if patched, _, err := cell.Value.Apply(patches, time.Time{}); err != nil || !patched.Equal(value) {
		patches = []fabric.Patch{{Op: fabric.Set, Value: value}}
	}
	return []fabric.Edit{{Base: cell, Patches: patches}}
}
