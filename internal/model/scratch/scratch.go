// Package scratch compares the pieces in a scratch layer with what they were,
// and merges them with what the base has become. It does no I/O.
package scratch

import (
	"cmp"
	"path"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// State is a piece with all its cells.
type State struct {
	Name  string
	Cells map[fabric.CellName]fabric.Cell
}

// value is {} for a piece that does not exist.
func (s *State) value(name fabric.CellName) *fabric.Value {
	if s == nil {
		return fabric.NewObject()
	}
	return s.Cells[name].Value
}

func (s *State) live() bool { return fabric.PatternOf(s.value(fabric.Source)) != "" }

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
		switch before, after := from.value(name), to.value(name); {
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
