package cellplan

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// Position is where an open file's value is. A node keeps its path, but a handle
// follows its value through renames and the renumbering of arrays.
type Position struct {
	At layout.Location
	// Version is the cell's, as of which At is right.
	Version fabric.Seq
	// Gone is set once the value is removed, or another is renamed onto it.
	Gone bool
	// Changed is when the value last changed, and Overwritten when the bytes were written that last replaced it.
	Changed, Overwritten messages.Stamp
	// Replaced is the value that was unlinked to make way for a created file.
	Replaced *fabric.Value `ledger:"-"`
}

// Outcome is what a change does to the value at a Position.
type Outcome struct {
	Path fabric.Path
	// Above is set if a value above it was replaced.
	Gone, Changed, Overwritten, Above bool
}

// OutcomeOf reports false for a change that is about another cell, or has been followed.
func (p *Position) OutcomeOf(change fabric.Change) (Outcome, bool) {
	o := Outcome{Path: p.At.Path}
	if p.At.Cell != change.Cell || change.Seq <= p.Version || p.Gone || p.At.Role == layout.Handler {
		return o, false
	}
	for i := 0; i < len(change.Patches) && !o.Gone; i++ {
		patch := change.Patches[i]
		carried := patch.Op == fabric.Move && o.Path.HasPrefix(patch.From)
		covered := !carried && patch.Op != fabric.Remove && o.Path.HasPrefix(patch.Path)
		itself := covered && len(patch.Path) == len(o.Path)
		o.Changed = o.Changed || covered || !carried && (patch.Path.HasPrefix(o.Path) || patch.Op == fabric.Move && patch.From.HasPrefix(o.Path))
		o.Overwritten, o.Above = o.Overwritten || itself && patch.Op == fabric.Set, o.Above || covered && !itself
		followed, kept := patch.Follow(o.Path)
		o.Path, o.Gone = followed, !kept || covered && patch.Op == fabric.Move
	}
	return o, true
}

// Stamp notes a change of the value. Overwritten is zero unless that replaced it.
func (p *Position) Stamp(changed, overwritten messages.Stamp) {
	p.Changed, p.Overwritten = max(p.Changed, changed), max(p.Overwritten, overwritten)
}

// overtakes reports whether the value has had a write that a save would undo from before it.
func (p *Position) overtakes(save *messages.Save) bool {
	switch {
	case save.Truncation:
		return p.Gone || p.Changed > save.Edited
	case save.Discard || save.Append && (!save.Replace || p.At.Role == layout.Value) || save.Op == messages.OpWrite:
		return false
	}
	return p.Overwritten > save.Edited
}
