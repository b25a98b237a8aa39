package layout

import (
	"fmt"
	"unicode/utf8"

	"github.com/fabricfs/fabricfs/fabric"
)

// Planner is a file operation together with the revisions it was resolved
// against. Plan may take long, and may run on any goroutine.
type Planner interface {
	// Plan returns the commit that the operation amounts to, without its ID.
	Plan() (fabric.Commit, error)
}

// IsQuick reports whether planning costs less than handing it to a worker.
func IsQuick(p Planner) bool {
	const quickText = 4 << 10
	switch op := p.(type) {
	case Write:
		old := op.To.value()
		return len(op.Text) <= quickText && !op.Append && op.To.Role == Value && (old == nil || len(old.Text()) <= quickText)
	case guarded:
		return IsQuick(op.Planner)
	case Truncate, Rename, crossCellRename, Insert, Reset:
		return false
	}
	return true
}

// Target is a location in a cell, with a revision of that cell.
type Target struct {
	Location
	Base fabric.Cell
}

// Resolve returns the target of a mutation of the value at a location.
func Resolve(src Source, at Location) (Target, error) {
	at, err := WriteTarget(src, at)
	if err != nil {
		return Target{}, err
	}
	if !at.Role.InCell() {
		return Target{}, fmt.Errorf("%w: this file can be written, but not moved or removed; cp replaces it", ErrDenied)
	}
	cell, err := src.Cell(at.Ref())
	return Target{at, cell}, err
}

// Value returns what is at the target, or nil.
func (t Target) Value() *fabric.Value { return t.value() }

func (t Target) value() *fabric.Value { return t.Base.Value.At(t.Path) }

// edit fails if another writer changes the target first.
func (t Target) edit(patches ...fabric.Patch) fabric.Edit {
	return fabric.Edit{Base: t.Base, Reads: []fabric.Path{t.Path}, Patches: patches}
}

func (t Target) set(v *fabric.Value) fabric.Patch {
	return fabric.Patch{Op: fabric.Set, Path: t.Path, Value: v}
}

func (t Target) remove() fabric.Patch { return fabric.Patch{Op: fabric.Remove, Path: t.Path} }

// draftDir returns the path of the directory that a draft is in, if that is a draft too.
func (t Target) draftDir() (fabric.Path, bool) {
	if t.Role != Draft {
		return nil, false
	}
	dir := fabric.Path{fabric.ParsePointer(t.Path[0]).Parent().Pointer()}
	return dir, t.Base.Value.At(dir) != nil
}

// checkNew refuses a target that nothing can be created at.
func (t Target) checkNew() error {
	parent := t.Base.Value.At(t.Path.Parent())
	switch {
	case parent == nil || KindOf(Value, parent) != Dir:
		return fabric.ErrStale
	case !utf8.ValidString(t.Path.Last()):
		return fmt.Errorf("%w: a name in a cell must be UTF-8", fabric.ErrInvalid)
	case isShortName(t.Path.Last()):
		return fmt.Errorf("%w: a shortened name cannot make a new key; add the key through a .json file", fabric.ErrInvalid)
	}
	return nil
}

func commitOf(edits ...fabric.Edit) fabric.Commit {
	return fabric.Commit{Space: edits[0].Base.Ref.Space, Edits: edits}
}

// Ready is a commit that needs no planning.
type Ready fabric.Commit

// Plan implements Planner.
func (r Ready) Plan() (fabric.Commit, error) { return fabric.Commit(r), nil }
