package layout

import (
	"cmp"
	"errors"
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
	// Errors, Unsynced, SourceLog and CallResult is the mount, which fills theirs in.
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

// Value returns the JSON that the content shows, or nil if it is bare text.
func (c Content) Value() *fabric.Value { return c.value }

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
	if dir.Role == SourceDir || dir.Role == SourcePart {
		pattern, err := PatternAt(src, dir)
		isLog := dir.Role == SourceDir && name == SourceLog.FixedName() && pattern.Files().Get(name) == nil
		if err != nil || pattern.Remote() && !isLog {
			return Step{SourcePart, Unescape(name)}, err
		}
	}
	for _, role := range dir.Role.fixedChildren() {
		if name == role.FixedName() {
			return Step{role, name}, nil
		}
	}
	switch dir.Role {
	case Root:
		if name == PromisesDir.FixedName() {
			return Step{}, ErrDenied
		}
		return Step{SpaceDir, Unescape(name)}, nil
	case PiecesDir, EntitiesDir:
		piece, err := src.Piece(pieceKey(dir, name))
		return Step{PieceDir, string(piece.ID)}, err
	case PieceDir:
		return placeInPiece(src, dir, name)
	case SourceDir:
		return Step{Draft, name}, nil
	case CallDir:
		return placeInCall(dir, name)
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

func placeInPiece(src Source, dir Location, name string) (Step, error) {
	if step := parseName(nil, name); step.Key == string(fabric.Input) || step.Key == string(fabric.Result) {
		return step, nil
	}
	pattern, err := PatternAt(src, dir)
	if document := pattern.DocumentName(); document == name {
		return Step{Document, name}, err
	} else if callable, ok := pattern.place(name); ok && document != "" {
		return callable, err
	}
	return Step{Draft, name}, err
}

func placeInValue(src Source, dir Location, name string) (Step, error) {
	cell, err := src.Cell(dir.Ref())
	if err != nil {
		return Step{}, err
	}
	container := cell.Value.At(dir.Path)
	if container == nil || KindOf(Value, container) != Dir {
		return Step{}, fabric.ErrStale
	}
	step := parseName(container, name)
	if dir.Cell == fabric.Result && len(dir.Path) == 0 {
		pattern, err := PatternAt(src, dir)
		if callable, ok := pattern.place(name); ok || err != nil {
			return callable, err
		}
		if pattern.Live() && container.Get(step.Key) == nil && !pattern.Exposes(step.Key) {
			return Step{Draft, name}, nil
		}
	}
	if _, isIndex := fabric.ParseIndex(step.Key); container.Kind() == fabric.Array && !isIndex {
		return Step{Draft, name}, nil
	}
	return step, nil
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

// WriteTarget returns where a write to a location goes: there, or to the input
// for a key that a pattern exposes. It fails for what cannot be written.
func WriteTarget(src Source, at Location) (Location, error) {
	if reserved, _ := at.reserved(); reserved || !at.Role.InCell() && !at.Role.takesText() {
		return at, Denied(at)
	}
	if at.Cell != fabric.Result {
		return at, nil
	}
	switch pattern, err := PatternAt(src, at); {
	case err != nil || !pattern.Live():
		return at, cmp.Or(err, pattern.checkRemoteWrite(at))
	case len(at.Path) == 0 || !pattern.Exposes(at.Path[0]):
		return at, ErrComputed
	}
	at.Cell = fabric.Input
	return at, nil
}

// CheckChangeable fails for a file that cannot be written, or a directory in
// which nothing can be created.
func CheckChangeable(src Source, at Location) error {
	if at.Role == Root || at.Role == PiecesDir || at.Role == PieceDir || at.Role == SourceDir {
		return nil
	}
	_, err := WriteTarget(src, at)
	if errors.Is(err, ErrComputed) && at.Role == Value && len(at.Path) == 0 {
		return nil // for its exposed keys
	}
	return err
}

// CheckDraft keeps drafts out of a computed directory. Beside the exposed keys,
// it admits one that is created exclusively, as temporary files are.
func CheckDraft(src Source, dir Location, exclusive bool) error {
	if dir.Cell != fabric.Result || len(dir.Path) == 0 && exclusive {
		return nil
	}
	_, err := WriteTarget(src, dir)
	return err
}

// Denied explains why nothing can be written at a location.
func Denied(at Location) error {
	if reserved, _ := at.reserved(); reserved {
		return fmt.Errorf("%w: the key is reserved; edit it in %s.json", ErrDenied, at.Cell)
	}
	if at.Role == SourcePart {
		return errRemoteSource()
	}
	if at.Role == Tool {
		return fmt.Errorf("%w: a tool is run, not written; try its --help", ErrDenied)
	}
	return fmt.Errorf("%w: this part of the tree is generated; data lives under pieces/NAME/input and result", ErrDenied)
}
