package layout

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Rename moves a value within its space. Between files of different roles it
// moves the text instead, which is how write-then-rename saves land.
type Rename struct {
	From, To Target
	// Spelling is set if From was created through this mount and not changed
	// since: its text then replaces To as if written there.
	Spelling *Spelling
	// Buffer is set if From is still being written. It takes precedence over the stored
	// value, and may be incomplete.
	Buffer *[]byte
	// Labelled is set if the mount checks labels, which keeps a value in its cell.
	Labelled bool
}

// PlanRename resolves a rename, of which From and To are not set.
func PlanRename(src Source, r Rename, from, to Location) (planner Planner, err error) {
	r.From, err = Resolve(src, from)
	if err != nil {
		return nil, err
	}
	if from.Role == Draft && from.Piece == to.Piece && (to.Role == SourceFile || to.Role == Document) {
		return r.ontoText(src, to)
	}
	r.To, err = Resolve(src, to)
	if err != nil {
		return nil, err
	}
	if err := CheckRemovable(src, r.To); err != nil {
		return nil, err
	}
	if v := r.From.value(); from.Role == Draft && to.Role != Draft && v != nil && v.IsContainer() {
		return nil, ErrCrossCell // its files have to be typed one by one
	} else if crosses(r.From.Location, r.To.Location) {
		return r.cross(src)
	}
	return r, checkRename(r.From.Location, r.To.Location)
}

// ontoText saves a draft as a source or a document.
func (r Rename) ontoText(src Source, to Location) (Planner, error) {
	draft := r.From.value()
	if draft == nil {
		return nil, fabric.ErrNotFound
	} else if draft.IsContainer() {
		return nil, fabric.ErrNotDir
	}
	text := []byte(draft.Text())
	if r.Buffer != nil {
		text = *r.Buffer
	}
	save, err := newRewrite(src, to, Write{Text: text})
	save.also = []fabric.Edit{r.From.edit(r.From.remove())}
	return save, err
}

func checkRename(from, to Location) error {
	switch {
	case len(from.Path) == 0:
		return errFixedCell()
	case to.Role == Draft && from.Role != Draft:
		return fmt.Errorf("%w: a value cannot take this name; an array takes an index", fabric.ErrInvalid)
	}
	return nil
}

// Plan implements Planner.
func (r Rename) Plan() (fabric.Commit, error) {
	moved, replaced := r.From.value(), r.To.value()
	if moved == nil {
		return fabric.Commit{}, fabric.ErrNotFound
	}
	kind := KindOf(r.From.Role, moved)
	if err := r.check(kind); err != nil {
		return fabric.Commit{}, err
	}
	text, asText, err := r.text(moved, replaced != nil)
	if err != nil {
		return fabric.Commit{}, err
	}
	if !asText || kind != File {
		return r.commit(nil), nil
	}
	v, err := decode(r.To.Role, text, replaced, false)
	if r.Buffer != nil && errors.Is(err, fabric.ErrIncomplete) {
		// The open handle follows the rename, and commits the rest.
		if v, err = replaced, nil; v == nil {
			v = placeholder(r.To.Role)
		}
	}
	return r.commit(v), err
}

func (r Rename) sameCell() bool { return r.From.Ref() == r.To.Ref() }

func (r Rename) check(kind Kind) error {
	if kind != File && r.From.Role != Draft {
		if err := onlyFilesAt(r.To); err != nil {
			return err
		}
	}
	switch {
	case r.sameCell() && len(r.To.Path) > len(r.From.Path) && r.To.Path.HasPrefix(r.From.Path):
		return fmt.Errorf("%w: a value cannot move into itself", fabric.ErrInvalid)
	case r.To.value() == nil:
		return r.To.checkNew()
	case r.sameCell() && slices.Equal(r.From.Path, r.To.Path):
		return nil
	}
	return replaceable(r.To, kind == Dir)
}

// text returns the source as text, unless the value itself is to move.
func (r Rename) text(moved *fabric.Value, replaces bool) (text []byte, asText bool, err error) {
	switch sameRole := r.From.Role == r.To.Role; {
	case r.Buffer != nil:
		return *r.Buffer, true, nil
	case r.Spelling != nil && r.From.Role == Value && (replaces || !sameRole):
		return r.Spelling.text(moved), true, nil
	case sameRole || KindOf(r.From.Role, moved) != File:
		return nil, false, nil
	case r.From.Role == View && moved.ViewSize() > fabric.MaxCellSize:
		return nil, false, errViewTooLarge()
	}
	return contentOf(r.From.Role, moved).Bytes(), true, nil
}

// commit moves the source. If v is not nil, the target gets it instead.
func (r Rename) commit(v *fabric.Value) fabric.Commit {
	if !r.sameCell() {
		if v = cmp.Or(v, r.From.value()); r.From.Piece != r.To.Piece {
			v = anchored(v, r.From.Piece)
		}
		return commitOf(r.To.edit(r.To.set(v)), r.From.edit(r.From.remove()))
	}
	edit := fabric.Edit{Base: r.To.Base, Reads: []fabric.Path{r.From.Path, r.To.Path}}
	switch {
	case v == nil && !slices.Equal(r.From.Path, r.To.Path):
		edit.Patches = []fabric.Patch{{Op: fabric.Move, From: r.From.Path, Path: r.To.Path}}
	case v != nil && r.From.Path.HasPrefix(r.To.Path):
		edit.Patches = []fabric.Patch{r.To.set(v)}
	case v != nil:
		// Still a move, so that open handles follow it.
		edit.Patches = []fabric.Patch{r.From.set(v), {Op: fabric.Move, From: r.From.Path, Path: r.To.Path}}
	}
	if r.From.Role == Draft && r.From.value().IsContainer() && len(edit.Patches) > 0 {
		edit.Reads = []fabric.Path{nil}
		for pointer := range r.From.Base.Value.All() {
			if below, inside := strings.CutPrefix(pointer, r.From.Path[0]+"/"); inside {
				edit.Patches = append(edit.Patches, fabric.Patch{Op: fabric.Move, From: fabric.Path{pointer}, Path: fabric.Path{r.To.Path[0] + "/" + below}})
			}
		}
	}
	return commitOf(edit)
}
