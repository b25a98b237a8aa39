package scratch

import (
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Commits returns those that bring outcomes about, in order. The cells in From need their versions.
func Commits(space string, outcomes []Outcome) []fabric.Commit {
	// Names may be swapped or used again, so they are given up before any is taken.
	vacate, rename, fill := fabric.Commit{Space: space}, fabric.Commit{Space: space}, fabric.Commit{Space: space}
	claimed := map[string]fabric.PieceID{}
	for _, o := range outcomes {
		if o.To != nil {
			claimed[o.To.Name] = o.ID
		}
	}
	for _, o := range outcomes {
		switch {
		case o.From == nil && o.To == nil:
		case o.From == nil:
			create(&fill, o)
		case o.To == nil:
			vacate.Delete = append(vacate.Delete, o.ID)
		default:
			for _, name := range fabric.CellNames() {
				fill.Edits = append(fill.Edits, edit(o.From.Cells[name], o.To.Value(name))...)
			}
			if o.From.Name == o.To.Name {
				continue
			} else if claimed[o.From.Name] != "" {
				vacate.Rename = append(vacate.Rename, fabric.PieceName{ID: o.ID, Name: string(o.ID)})
			}
			rename.Rename = append(rename.Rename, fabric.PieceName{ID: o.ID, Name: o.To.Name})
		}
	}
	return []fabric.Commit{vacate, rename, fill}
}

func create(c *fabric.Commit, o Outcome) {
	value := o.To.Value
	c.Create = append(c.Create, fabric.NewPiece{
		ID: o.ID, Name: o.To.Name,
		Input: value(fabric.Input), Result: value(fabric.Result), Source: value(fabric.Source), Labels: value(fabric.Labels),
	})
	empty := fabric.Cell{Ref: fabric.CellRef{Space: c.Space, Piece: o.ID, Name: fabric.Drafts}, Value: fabric.NewObject()}
	c.Edits = append(c.Edits, edit(empty, value(fabric.Drafts))...)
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
