// Package scratch compares the pieces in a scratch layer with what they were,
// and merges them with what the base has become. It does no I/O.
package scratch

import (
	"cmp"
	"maps"
	"path"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// State is a piece with all its cells.
type State struct {
	Name  string
	Cells map[fabric.CellName]fabric.Cell
}

// Value is {} for a piece or a cell that does not exist.
func (s *State) Value(name fabric.CellName) *fabric.Value {
	if s == nil || s.Cells[name].Value == nil {
		return fabric.NewObject()
	}
	return s.Cells[name].Value
}

func (s *State) live() bool { return fabric.PatternOf(s.Value(fabric.Source)) != "" }

// Indivisible reports a piece whose cells follow from each other: a result or
// labels that were worked out for one input would be wrong for a merged one.
func (s *State) Indivisible() bool { return s.live() || s.Value(fabric.Labels).Len() > 0 }

// With returns the piece with another value in a cell.
func (s *State) With(name fabric.CellName, value *fabric.Value) *State {
	cells := map[fabric.CellName]fabric.Cell{}
	maps.Copy(cells, s.Cells)
	cells[name] = fabric.Cell{Value: value}
	return &State{Name: s.Name, Cells: cells}
}

// WithLabelsOf returns the piece as it may replace another: with no label lower than that has at the same path.
func (s *State) WithLabelsOf(replaced *State) *State {
	labels := s.Value(fabric.Labels)
	for _, cell := range []fabric.CellName{fabric.Input, fabric.Result} {
		labels = cfc.Restored(cell, s.Value(cell), labels, replaced.Value(fabric.Labels))
	}
	return s.With(fabric.Labels, labels)
}

// Piece is one that a layer has copied up or made: as it was then, as the layer
// has it, and as the base has it now. Each is nil where the piece does not exist.
type Piece struct {
	Space                string
	ID                   fabric.PieceID
	Origin, Ours, Theirs *State
}

// PiecePath returns a piece's directory in a mount.
func PiecePath(space, name string) string {
	return layout.Escape(space) + "/pieces/" + layout.Escape(name)
}

// FilePath returns the path in a mount of one in a space's files.
func FilePath(space, inFiles string) string {
	return path.Join(layout.Escape(space), layout.FilesDir.FixedName(), inFiles)
}

// Changes returns what the layer has done to the piece.
func (p Piece) Changes() []fabric.LayerChange { return changes(p.Space, p.Origin, p.Ours) }

func changes(space string, from, to *State) (found []fabric.LayerChange) {
	switch {
	case to == nil:
		return []fabric.LayerChange{{Kind: fabric.Removed, Path: PiecePath(space, from.Name)}}
	case from == nil:
		found = append(found, fabric.LayerChange{Kind: fabric.Added, Path: PiecePath(space, to.Name)})
	case from.Name != to.Name:
		found = append(found, fabric.LayerChange{Kind: fabric.Renamed, Path: PiecePath(space, to.Name), From: PiecePath(space, from.Name)})
	}
	dir := PiecePath(space, to.Name)
	for _, name := range fabric.CellNames() {
		switch before, after := from.Value(name), to.Value(name); {
		case before.Equal(after), name == fabric.Result && to.live():
		case name == fabric.Source:
			found = append(found, fabric.LayerChange{Kind: fabric.Modified, Path: dir + "/" + layout.PathInPiece(name, nil)})
		case name == fabric.Labels:
			found = append(found, fabric.LayerChange{Kind: fabric.Modified, Path: dir, Before: before, After: after})
		default:
			found = append(found, differences(dir, name, nil, before, after)...)
		}
	}
	return found
}

func isDir(v *fabric.Value) bool { return layout.KindOf(layout.Value, v) == layout.Dir }

func differences(dir string, cell fabric.CellName, at fabric.Path, from, to *fabric.Value) (found []fabric.LayerChange) {
	if from.Equal(to) {
		return nil
	}
	change := fabric.LayerChange{Kind: fabric.Modified, Before: from, After: to}
	switch {
	case from == nil:
		change.Kind = fabric.Added
	case to == nil:
		change.Kind = fabric.Removed
	case from.Kind() == to.Kind() && isDir(from) && isDir(to):
		for _, key := range keysOf(from, to) {
			found = append(found, differences(dir, cell, at.Child(key), from.Get(key), to.Get(key))...)
		}
		if len(found) > 0 {
			return found
		}
	}
	change.Path = path.Join(dir, layout.PathInPiece(cell, at))
	return []fabric.LayerChange{change}
}

// keysOf returns the keys of one container, and then those that only the other has.
func keysOf(first, second *fabric.Value) (keys []string) {
	for key := range first.All() {
		keys = append(keys, key)
	}
	for key := range second.All() {
		if first.Get(key) == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// SortChanges orders changes by path, with a removal ahead of what takes its place.
func SortChanges(changes []fabric.LayerChange) {
	rank := func(c fabric.LayerChange) int {
		return slices.Index([]fabric.Difference{fabric.Removed, fabric.Added, fabric.Renamed, fabric.Modified}, c.Kind)
	}
	slices.SortStableFunc(changes, func(a, b fabric.LayerChange) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), rank(a)-rank(b))
	})
}

// InFiles gives changes in a space's files their paths in a mount.
func InFiles(space string, changes []fabric.LayerChange) []fabric.LayerChange {
	for i, change := range changes {
		changes[i].Path = FilePath(space, change.Path)
		if change.Kind == fabric.Renamed {
			changes[i].From = FilePath(space, change.From)
		}
	}
	return changes
}
