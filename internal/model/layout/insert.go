package layout

import (
	"slices"
	"strconv"

	"github.com/fabricfs/fabricfs/fabric"
)

// Insert puts an element into an array before the one at Index. Its Planner adds
// the element at the end, and those from Index on then move behind it one by
// one, so that open files and labels follow them.
type Insert struct {
	Planner
	Array Target
	Index int
}

// Plan implements Planner.
func (in Insert) Plan() (fabric.Commit, error) {
	commit, err := in.Planner.Plan()
	i := slices.IndexFunc(commit.Edits, func(e fabric.Edit) bool { return e.Base.Ref == in.Array.Base.Ref })
	if err != nil || i < 0 {
		return commit, err
	}
	edit := &commit.Edits[i]
	after, applied, err := edit.Base.Value.Apply(edit.Patches, edit.Base.Value.ModTime(nil))
	if err != nil {
		return commit, err
	}
	// A rename takes its source away, which may be in this array or in one above.
	array, index := in.Array.Path, in.Index
	for _, patch := range applied {
		if from := patch.Vacates(); from != nil && slices.Equal(from.Parent(), array) {
			if removed, _ := fabric.ParseIndex(from.Last()); removed < index {
				index--
			}
		}
		array, _ = patch.Follow(array)
	}
	length := after.At(array).Len()
	move := fabric.Patch{Op: fabric.Move, From: array.Child(strconv.Itoa(index)), Path: array.Child(strconv.Itoa(length))}
	edit.Reads = append(slices.Clip(edit.Reads), in.Array.Path)
	edit.Patches = slices.Concat(edit.Patches, slices.Repeat([]fabric.Patch{move}, max(0, length-1-index)))
	return commit, nil
}

// Removal is an element that a process has removed by its name.
type Removal struct {
	Index int
	Value *fabric.Value
}

// AsNamed undoes removals from an array, which are in order, and repeats them as
// if none had renumbered the rest. That is what a program meant that removes
// several files in order to create them again. It returns the array and what
// each removal takes then, or nil if that changes nothing or cannot be meant.
func AsNamed(array *fabric.Value, removals []Removal) (*fabric.Value, []Removal) {
	var elements []*fabric.Value
	for _, element := range array.All() {
		elements = append(elements, element)
	}
	for _, r := range slices.Backward(removals) {
		if r.Index > len(elements) {
			return nil, nil
		}
		elements = slices.Insert(elements, r.Index, r.Value)
	}
	meant := slices.Clone(removals)
	for i, r := range removals {
		if elements[r.Index] == nil {
			return nil, nil // a name that is removed twice is known to have been renumbered
		}
		meant[i].Value, elements[r.Index] = elements[r.Index], nil
	}
	if slices.Equal(meant, removals) {
		return nil, nil
	}
	return fabric.NewArray(slices.DeleteFunc(elements, func(v *fabric.Value) bool { return v == nil })...), meant
}

// Reset gives an array other elements before its Planner, which adds one, runs.
type Reset struct {
	Planner
	Array    Target
	Elements *fabric.Value
}

// Plan implements Planner.
func (r Reset) Plan() (fabric.Commit, error) {
	commit, err := r.Planner.Plan()
	for i, edit := range commit.Edits {
		if edit.Base.Ref == r.Array.Base.Ref {
			commit.Edits[i].Patches = append([]fabric.Patch{r.Array.set(r.Elements)}, edit.Patches...)
		}
	}
	return commit, err
}
