package cfc

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Marks are the labels that a mutation brings.
type Marks struct {
	// Value is joined to all that it sets, and to an entry that it moves.
	Value Label
	// Prepared says that Value is the whole label of what is new. Otherwise
	// that is fail-closed too.
	Prepared bool
	Placed   []Placed
}

// Placed raises the label at a path, as of before the mutation.
type Placed struct {
	Cell  fabric.CellName
	Path  fabric.Path
	Label Label
	// Leaves raises those below the path instead.
	Leaves bool
}

// Join returns the marks of both.
func (m Marks) Join(other Marks) Marks {
	return Marks{Value: m.Value.Join(other.Value), Prepared: m.Prepared || other.Prepared, Placed: slices.Concat(m.Placed, other.Placed)}
}

// Labelling keeps a piece's labels in step with a mutation of it, in every mode.
type Labelling struct {
	Labels fabric.Cell
	// Live is set if the piece has source, and Invokes if a handler is called.
	Live, Invokes bool
	// Fixed is set if the store keeps labels, and takes none.
	Fixed bool
	Marks Marks
	// Checked is the scope whose generation a prepare was matched with.
	Checked *Scope
}

// Complete adds the labels' patches to a commit, and has it fail if the labels
// or the checked scope change before it lands.
func (l Labelling) Complete(commit fabric.Commit) (fabric.Commit, error) {
	labels := layout.Unchanged(l.Labels)
	if l.Labels.Value.Len() == 0 && l.Checked == nil && l.Marks.Value.empty() && len(l.Marks.Placed) == 0 {
		guarded := slices.ContainsFunc(commit.Edits, func(e fabric.Edit) bool { return e.Base.Ref == l.Labels.Ref })
		if !guarded && slices.ContainsFunc(commit.Edits, reshapes) { // the first label may be on its way
			commit.Edits = append(commit.Edits, labels)
		}
		return commit, nil
	}
	commit.Edits = slices.Clone(commit.Edits)
	if l.Checked != nil {
		for _, cell := range l.Checked.cells {
			commit.Edits = guard(commit.Edits, cell)
		}
	}
	for _, edit := range commit.Edits {
		if cell := edit.Base.Ref.Name; cell == fabric.Input || cell == fabric.Result && !l.Live {
			patches, err := l.relabel(edit)
			if err != nil {
				return commit, err
			}
			labels.Patches = append(labels.Patches, patches...)
		}
	}
	if brings := !l.Marks.Value.empty() || len(l.Marks.Placed) > 0; l.Fixed && !brings {
		labels.Patches = nil
	}
	commit.Edits = append(commit.Edits, labels)
	return commit, nil
}

func reshapes(edit fabric.Edit) bool {
	return slices.ContainsFunc(edit.Patches, func(p fabric.Patch) bool { return p.Value == nil || p.Value.IsContainer() })
}

func guard(edits []fabric.Edit, cell fabric.Cell) []fabric.Edit {
	i := slices.IndexFunc(edits, func(e fabric.Edit) bool { return e.Base.Ref == cell.Ref })
	if i >= 0 {
		edits[i].Reads = []fabric.Path{nil}
	} else if cell.Ref.Name != fabric.Labels {
		edits = append(edits, layout.Unchanged(cell))
	}
	return edits
}

// relabel returns the patches of the labels cell that go with an edit.
func (l Labelling) relabel(edit fabric.Edit) ([]fabric.Patch, error) {
	cell, value, marks := edit.Base.Ref.Name, edit.Base.Value, l.Marks
	v := viewIn(l.Labels.Value, cell)
	if l.Invokes {
		marks = Marks{Value: v.whole(value)} // a handler may copy anything anywhere
	} else if len(edit.Patches) > 1 {
		marks.Value = marks.Value.Join(v.overwritten(edit))
	}
	for _, placed := range marks.Placed {
		if placed.Cell == cell {
			v.place(placed, value)
		}
	}
	for _, patch := range edit.Patches {
		after, applied, err := value.Apply([]fabric.Patch{patch}, value.ModTime(nil))
		if err != nil {
			return nil, err
		}
		switch patch = applied[0]; patch.Op {
		case fabric.Set:
			v.set(patch.Path, value, patch.Value, marks)
		case fabric.Append:
			v.raise(patch.Path, marks.Value)
		case fabric.Move:
			v.move(patch, value, marks.Value)
		case fabric.Remove:
			v.follow(patch)
		}
		value = after
	}
	stored, err := v.stored()
	return fabric.Diff(fabric.Path{string(cell)}, l.Labels.Value.Get(string(cell)), stored), err
}

// overwritten joins the labels of what a document's patches replace, since they
// may trade values among themselves.
func (v view) overwritten(edit fabric.Edit) (joined Label) {
	for _, patch := range edit.Patches {
		if patch.Op == fabric.Set || patch.Op == fabric.Remove {
			joined = joined.Join(v.leaves(patch.Path, edit.Base.Value.At(patch.Path)))
		}
	}
	return joined
}

func (v view) place(placed Placed, root *fabric.Value) {
	for path, node := range walk(placed.Path, root.At(placed.Path)) {
		if !placed.Leaves {
			v.raise(path, placed.Label)
			return
		} else if isLeaf(node) {
			v.raise(path, placed.Label)
		}
	}
}

// set labels a value that replaces another. A path keeps its label. The labels of changed or
// removed values pass to every changed or new value, which may hold their data now.
func (v view) set(at fabric.Path, root, value *fabric.Value, marks Marks) {
	old := root.At(at)
	var displaced Label
	for path, node := range walk(at, old) {
		switch now := value.At(path[len(at):]); {
		case isLeaf(node) && !node.Equal(now):
			displaced = displaced.Join(v.at(path))
		case now == nil:
			displaced = displaced.Join(v[path.Pointer()])
		}
	}
	for path := range walk(at, old) {
		if value.At(path[len(at):]) == nil {
			delete(v, path.Pointer())
		}
	}
	fresh := marks.Value.Join(displaced)
	if !marks.Prepared {
		fresh = fresh.Join(FailClosed())
	}
	for path, node := range walk(at, value) {
		switch was := old.At(path[len(at):]); {
		case was == nil:
			v.put(path, v[path.Pointer()].Join(fresh))
		case !isLeaf(node):
		case !node.Equal(was):
			v.raise(path, marks.Value.Join(displaced))
		default:
			v.raise(path, marks.Value)
		}
	}
}

// move takes labels along, and joins those of the replaced value: a rename is how
// many programs save.
func (v view) move(patch fabric.Patch, root *fabric.Value, entry Label) {
	moved, replaced := root.At(patch.From), root.At(patch.Path)
	if replaced != nil {
		entry = entry.Join(v.at(patch.Path))
		v.place(Placed{Path: patch.From, Label: v.leaves(patch.Path, replaced), Leaves: true}, root)
	}
	if moved != nil {
		v.raise(patch.From, entry)
	}
	from, to := patch.From.Pointer(), patch.Path.Pointer()
	maps.DeleteFunc(v, func(pointer string, _ Label) bool { return within(pointer, to) && !within(pointer, from) })
	v.follow(patch)
}

func within(pointer, prefix string) bool {
	rest, ok := strings.CutPrefix(pointer, prefix)
	return ok && (rest == "" || rest[0] == '/')
}

func (v view) follow(applied fabric.Patch) {
	before := maps.Clone(v)
	clear(v)
	for pointer, label := range before {
		if path, kept := applied.Follow(fabric.ParsePointer(pointer)); kept {
			v[path.Pointer()] = label
		}
	}
}

// Restored returns the labels of a cell that is put back to an earlier value: those
// that it had then, raised by those that the same paths have now.
func Restored(cell fabric.CellName, value, then, now *fabric.Value) *fabric.Value {
	v, raised := viewIn(then, cell), false
	for pointer, label := range viewIn(now, cell) {
		path := fabric.ParsePointer(pointer)
		if before := v.at(path); value.At(path) != nil && before.Join(label).JSON() != before.JSON() {
			v.raise(path, label)
			raised = true
		}
	}
	if !raised {
		return then
	}
	stored, _ := v.stored() // the labels have been parsed
	labels, _, _ := then.Apply(fabric.Diff(fabric.Path{string(cell)}, then.Get(string(cell)), stored), time.Time{})
	return labels
}
