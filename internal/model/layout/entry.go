package layout

import (
	"cmp"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Source supplies what the tree shows. Its errors pass through unchanged, so
// an implementation may fail a call in order to load something first.
type Source interface {
	// Spaces returns the reachable spaces.
	Spaces() ([]fabric.Space, error)
	Space(name string) (fabric.Space, error)
	Catalog(space string) (*Catalog, error)
	// Entities is Catalog with all that has an ID. Only the IDs of its Pieces are used.
	Entities(space string) (*Catalog, error)
	Piece(key fabric.PieceKey) (fabric.Piece, error)
	Cell(ref fabric.CellRef) (fabric.Cell, error)
	// ListChanged returns when a space's list of pieces last changed or, for
	// the empty name, the list of spaces.
	ListChanged(space string) time.Time
	// Program returns the path at which scripts find the fabricfs command, or
	// nothing to have them search the PATH.
	Program() string
}

// Kind is a file type.
type Kind uint8

// The file types.
const (
	Dir Kind = iota
	File
	Symlink
)

// KindOf returns the type of the file that shows a value in a role.
func KindOf(role Role, v *fabric.Value) Kind {
	switch {
	case role == View || !v.IsContainer():
		return File
	case role == Value && isLink(v):
		return Symlink
	}
	return Dir
}

// Entry is a file that exists.
type Entry struct {
	Location
	Kind    Kind
	ModTime time.Time
	// Content is a file's bytes or a symlink's target. The source of Status,
	// Errors, Unsynced, SourceLog and CallResult is the mount, which fills theirs in.
	Content Content
	// Stored is the value behind an entry in a cell.
	Stored *fabric.Value
}

// Stat returns the entry at a location, or fabric.ErrNotFound.
func Stat(src Source, at Location) (Entry, error) {
	switch {
	case at.Role >= SourceDir:
		return statLive(src, at)
	case !at.Role.InCell():
		return statGenerated(src, at)
	case at.Cell == fabric.Result:
		if pattern, err := PatternAt(src, at); err != nil || pattern.hides(at) {
			return Entry{}, cmp.Or(err, error(fabric.ErrNotFound))
		}
	}
	if reserved, shown, err := at.reservedIn(src); err != nil || reserved && !shown {
		return Entry{}, cmp.Or(err, error(fabric.ErrNotFound))
	}
	cell, err := src.Cell(at.Ref())
	if err != nil {
		return Entry{}, err
	}
	v := cell.Value.At(at.Path)
	if v == nil {
		return Entry{}, fabric.ErrNotFound
	}
	entry := Entry{Location: at, Kind: KindOf(at.Role, v), ModTime: cell.Value.ModTime(at.Path), Stored: v}
	switch entry.Kind {
	case File:
		entry.Content = contentOf(at.Role, v)
	case Symlink:
		target, err := linkTarget(src, at, v)
		entry.Content = TextContent(target)
		return entry, err
	case Dir:
	}
	return entry, nil
}
