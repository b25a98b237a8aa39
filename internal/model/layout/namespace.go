package layout

import (
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
)

// placeholder is what a file holds between its creation and its first write.
func placeholder(role Role) *fabric.Value {
	if role == View {
		return fabric.NewNull()
	}
	return fabric.NewString("")
}

// CreateFile adds an empty file.
type CreateFile struct {
	At        Target
	Exclusive bool
}

// Plan implements Planner. If the file exists, the commit changes nothing.
func (c CreateFile) Plan() (fabric.Commit, error) {
	if c.At.value() != nil && !c.Exclusive {
		return commitOf(c.At.edit()), nil
	}
	return create(c.At, placeholder(c.At.Role))
}

// Discard removes a new file whose only write failed, unless someone has given
// it a value since.
type Discard struct {
	At Target
	// Replaced is the value that had been unlinked to make way for the file, if any.
	Replaced *fabric.Value
}

// Plan implements Planner.
func (d Discard) Plan() (fabric.Commit, error) {
	untouched, isRoot := placeholder(d.At.Role), len(d.At.Path) == 0
	if isRoot {
		untouched = fabric.NewObject()
	}
	switch {
	case !untouched.Equal(d.At.value()), isRoot && d.Replaced == nil:
		return commitOf(d.At.edit()), nil
	case d.Replaced != nil:
		return commitOf(d.At.edit(d.At.set(d.Replaced))), nil
	}
	return commitOf(d.At.edit(d.At.remove())), nil
}

// Touch changes no value, for a mutation of labels alone.
type Touch struct{ At Target }

// Plan implements Planner.
func (t Touch) Plan() (fabric.Commit, error) { return commitOf(t.At.edit()), nil }

// CreateValue adds an object as a directory, or a link as a symlink.
type CreateValue struct {
	At    Target
	Value *fabric.Value
}

// Plan implements Planner.
func (c CreateValue) Plan() (fabric.Commit, error) {
	if err := onlyFilesAt(c.At); err != nil && (c.At.Role != Draft || isLink(c.Value)) {
		return fabric.Commit{}, err
	}
	return create(c.At, c.Value)
}

func onlyFilesAt(at Target) error {
	switch at.Role {
	case View:
		return fmt.Errorf("%w: a name ending in .json is a file; write %%2Ejson for a key that ends so", fabric.ErrInvalid)
	case Draft:
		return fmt.Errorf("%w: only a temporary file or directory can have this name; an array takes its next index", fabric.ErrInvalid)
	default:
		return nil
	}
}

func create(at Target, v *fabric.Value) (fabric.Commit, error) {
	if at.value() != nil {
		return fabric.Commit{}, fabric.ErrExists
	}
	edit := at.edit(at.set(v))
	if dir, nested := at.draftDir(); nested {
		edit.Reads = append(edit.Reads, dir)
	}
	return commitOf(edit), at.checkNew()
}

// Remove is unlink or rmdir.
type Remove struct {
	At  Target
	Dir bool
}

// Plan implements Planner. Unlinking the root of a cell leaves {}.
func (r Remove) Plan() (fabric.Commit, error) {
	old := r.At.value()
	if old == nil {
		return fabric.Commit{}, fabric.ErrNotFound
	}
	if err := replaceable(r.At, r.Dir); err != nil {
		return fabric.Commit{}, err
	}
	switch {
	case r.At.Role == Draft && r.Dir:
		edit := Unchanged(r.At.Base) // any key may be one inside it
		edit.Patches = []fabric.Patch{r.At.remove()}
		return commitOf(edit), nil
	case len(r.At.Path) > 0:
		return commitOf(r.At.edit(r.At.remove())), nil
	case r.Dir:
		return fabric.Commit{}, errFixedCell()
	}
	return commitOf(r.At.edit(r.At.set(fabric.NewObject()))), nil
}

// replaceable checks that the target's value can be replaced by a directory,
// or by a non-directory.
func replaceable(at Target, byDir bool) error {
	old := at.value()
	switch isDir := KindOf(at.Role, old) == Dir; {
	case isDir && !byDir:
		return fabric.ErrIsDir
	case !isDir && byDir:
		return fabric.ErrNotDir
	case isDir && old.Len() > 0:
		return fabric.ErrNotEmpty
	}
	return nil
}

func errFixedCell() error {
	return fmt.Errorf("%w: a piece always has input and result; remove a piece with rmdir once both are empty, or with piece rm", ErrDenied)
}

// RemovePiece is rmdir of a piece, which must be as mkdir made it.
func RemovePiece(src Source, at Location) (Planner, error) {
	commit := fabric.Commit{Space: at.Space, Delete: []fabric.PieceID{at.Piece}}
	for _, name := range fabric.CellNames() {
		if name == fabric.Labels {
			continue // they go with the piece
		}
		cell, err := src.Cell(at.Sibling(name))
		if err != nil {
			return nil, err
		}
		if !cell.Value.Equal(fabric.NewObject()) {
			return nil, fabric.ErrNotEmpty
		}
		commit.Edits = append(commit.Edits, fabric.Edit{Base: cell, Reads: []fabric.Path{nil}})
	}
	return Ready(commit), nil
}

// CheckRemovable refuses to remove an array or a draft that still lists temporary files.
func CheckRemovable(src Source, at Target) error {
	v := at.value()
	holdsDrafts := v != nil && (at.Role == Value && v.Kind() == fabric.Array || at.Role == Draft && v.IsContainer())
	if !holdsDrafts {
		return nil
	}
	drafts, err := draftsIn(src, at.Location)
	if err == nil && len(drafts) > 0 {
		return fabric.ErrNotEmpty
	}
	return err
}
