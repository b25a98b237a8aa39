package layout

import (
	"fmt"
	"strings"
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
	Piece(key fabric.PieceKey) (fabric.Piece, error)
	Cell(ref fabric.CellRef) (fabric.Cell, error)
	// ListChanged returns when a space's list of pieces last changed or, for
	// the empty name, the list of spaces.
	ListChanged(space string) time.Time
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
	case role != Value || !v.IsContainer():
		return File
	case isLink(v):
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
	// Errors and Unsynced is the mount, which fills theirs in.
	Content Content
	// Stored is the value behind an entry in a cell.
	Stored *fabric.Value
}

// Content is one revision of a file.
type Content struct {
	value *fabric.Value
	text  string
}

// TextContent returns content that holds text as it is.
func TextContent(text string) Content { return Content{text: text} }

func viewContent(v *fabric.Value) Content { return Content{value: v} }

func contentOf(role Role, v *fabric.Value) Content {
	if role == View {
		return viewContent(v)
	}
	return TextContent(v.Text())
}

// Size returns the length in bytes.
func (c Content) Size() int {
	if c.value != nil {
		return c.value.ViewSize()
	}
	return len(c.text)
}

// Range returns up to length bytes from offset on, in a new slice.
func (c Content) Range(offset, length int) []byte {
	if c.value != nil {
		return c.value.ViewRange(offset, length)
	}
	rest := c.text[min(offset, len(c.text)):]
	return []byte(rest[:min(length, len(rest))])
}

// Extends reports whether c is the text of earlier, and more.
func (c Content) Extends(earlier Content) bool {
	return c.value == nil && earlier.value == nil && strings.HasPrefix(c.text, earlier.text)
}

// Bytes returns all of the content, in a new slice.
func (c Content) Bytes() []byte { return c.Range(0, c.Size()) }

// Place returns the step that a name in a directory stands for, whether or not
// anything is there. Only a piece must exist to have one.
func Place(src Source, dir Location, name string) (Step, error) {
	for _, role := range dir.Role.fixedChildren() {
		if name == role.fixedName() {
			return Step{role, name}, nil
		}
	}
	switch dir.Role {
	case Root:
		return Step{SpaceDir, Unescape(name)}, nil
	case PiecesDir, EntitiesDir:
		piece, err := src.Piece(pieceKey(dir, name))
		return Step{PieceDir, string(piece.ID)}, err
	case PieceDir:
		if step := parseName(nil, name); step.Key == string(fabric.Input) || step.Key == string(fabric.Result) {
			return step, nil
		}
		return Step{Draft, name}, nil
	case Value:
		return placeInValue(src, dir, name)
	default:
		return Step{}, fabric.ErrNotFound
	}
}

func pieceKey(dir Location, name string) fabric.PieceKey {
	if dir.Role == EntitiesDir && name != emptyName {
		return fabric.PieceKey{Space: dir.Space, ID: entityID(Unescape(name))}
	}
	return fabric.PieceKey{Space: dir.Space, Name: Unescape(name)}
}

func placeInValue(src Source, dir Location, name string) (Step, error) {
	cell, err := src.Cell(dir.Ref())
	if err != nil {
		return Step{}, err
	}
	container := cell.Value.At(dir.Path)
	if container == nil || KindOf(Value, container) != Dir {
		return Step{}, ErrStale
	}
	step := parseName(container, name)
	if _, isIndex := fabric.ParseIndex(step.Key); container.Kind() == fabric.Array && !isIndex {
		return Step{Draft, name}, nil
	}
	return step, nil
}

// Stat returns the entry at a location, or fabric.ErrNotFound.
func Stat(src Source, at Location) (Entry, error) {
	if !at.Role.InCell() {
		return statGenerated(src, at)
	}
	if reserved, shown := at.reserved(); reserved && !shown {
		return Entry{}, fabric.ErrNotFound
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

// Denied explains why nothing can be written at a location.
func Denied(at Location) error {
	if reserved, _ := at.reserved(); reserved {
		return fmt.Errorf("%w: the key is reserved; edit it in %s.json", ErrDenied, at.Cell)
	}
	return fmt.Errorf("%w: this part of the tree is generated; data lives under pieces/NAME/input and result", ErrDenied)
}
