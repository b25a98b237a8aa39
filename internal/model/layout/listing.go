package layout

import (
	"errors"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// DirEntry is one name in a listing.
type DirEntry struct {
	Name string
	Step Step
	Kind Kind
}

// Listing is one revision of a directory. Its positions never shift, whatever
// happens to the directory meanwhile, and its names are made on demand.
type Listing struct {
	named   []DirEntry
	pieces  []fabric.Piece
	byID    bool
	members *fabric.Value
	topmost bool
	// pattern is set at the top of a result, where it has callables.
	pattern Pattern
	gaps    Gaps
}

// List returns the entries of a directory.
func List(src Source, dir Entry) (l Listing, err error) {
	for _, role := range dir.Role.fixedChildren() {
		if name := role.FixedName(); role != Unsynced && role != SourceDir && role != Callables {
			l.named = append(l.named, DirEntry{name, Step{role, name}, role.generatedKind()})
		}
	}
	switch dir.Role {
	case Root:
		spaces, err := src.Spaces()
		for _, space := range spaces {
			l.named = append(l.named, DirEntry{Escape(space.Name), Step{SpaceDir, space.Name}, Dir})
		}
		return l, err
	case PiecesDir, EntitiesDir:
		list := src.Catalog
		if dir.Role == EntitiesDir {
			list = src.Entities
		}
		catalog, err := list(dir.Space)
		if err == nil {
			l.pieces, l.byID = catalog.Pieces, dir.Role == EntitiesDir
		}
		return l, err
	case PieceDir:
		entries, err := listPiece(src, dir.Location)
		l.named = append(l.named, entries...)
		if err != nil {
			return l, err
		}
	case SourceDir, SourcePart:
		if pattern, err := PatternAt(src, dir.Location); err != nil || pattern.Remote() {
			return Listing{named: pattern.listSource(dir.Location)}, err
		}
	case Value:
		l.members, l.topmost = dir.Stored, len(dir.Path) == 0
		if l.topmost && dir.Cell == fabric.Result {
			l.pattern, err = PatternAt(src, dir.Location)
		}
		if err != nil || dir.Stored.Kind() == fabric.Object && !l.pattern.Live() {
			return l, err
		}
	case Draft:
	default:
		return l, nil
	}
	drafts, err := draftsIn(src, dir.Location)
	l.named = append(l.named, drafts...)
	return l, err
}

// listPiece leaves out the .src of a piece that has none, though it can be written.
func listPiece(src Source, dir Location) (entries []DirEntry, err error) {
	pattern, err := PatternAt(src, dir)
	if err != nil {
		return nil, err
	}
	for _, name := range [...]string{string(fabric.Input), string(fabric.Result)} {
		if root, err := Stat(src, dir.Child(Step{Value, name})); err == nil {
			entries = append(entries, DirEntry{name, Step{Value, name}, root.Kind})
		} else if !errors.Is(err, fabric.ErrNotFound) {
			return nil, err
		}
		entries = append(entries, DirEntry{name + viewSuffix, Step{View, name}, File})
	}
	for role, listed := range []bool{SourceDir: pattern.Live() || pattern.Files() != nil, Callables: len(pattern.callables()) > 0} {
		if role := Role(role); listed {
			entries = append(entries, DirEntry{role.FixedName(), Step{role, role.FixedName()}, role.generatedKind()})
		}
	}
	if name := pattern.DocumentName(); name != "" {
		entries = append(append(entries, DirEntry{name, Step{Document, name}, File}), pattern.callables()...)
	}
	return entries, nil
}

func draftsIn(src Source, dir Location) ([]DirEntry, error) {
	cell, err := src.Cell(dir.Sibling(fabric.Drafts))
	var drafts []DirEntry
	for pointer, draft := range cell.Value.All() {
		if keys := fabric.ParsePointer(pointer); len(keys) > 0 && slices.Equal(keys.Parent(), dir.fromPiece()) {
			drafts = append(drafts, DirEntry{keys.Last(), Step{Draft, keys.Last()}, KindOf(Draft, draft)})
		}
	}
	return drafts, err
}

// With adds a directory that is not this package's to show.
func (l Listing) With(dir Step) Listing {
	l.named = append(slices.Clip(l.named), DirEntry{dir.Key, dir, Dir})
	return l
}

// WithMountFiles adds those of MountFile that are listed.
func (l Listing) WithMountFiles() Listing {
	for _, role := range [...]Role{Status, Errors} {
		l.named = append(slices.Clip(l.named), DirEntry{role.FixedName(), role.Step(), File})
	}
	return l
}

// WithGaps names an array's elements around some gaps.
func (l Listing) WithGaps(gaps Gaps) Listing {
	l.gaps = gaps
	return l
}

// Len returns the number of positions.
func (l Listing) Len() int {
	if l.members != nil {
		return len(l.named) + 2*l.members.Len()
	}
	return len(l.named) + len(l.pieces)
}

// At returns the entry at a position, and false if that position is empty.
//
// An array is listed from its last element to its first, so that a program
// that removes what it lists never renumbers the elements still to come.
func (l Listing) At(i int) (DirEntry, bool) {
	if i < len(l.named) {
		return l.named[i], true
	}
	i -= len(l.named)
	if l.members == nil {
		piece := l.pieces[i]
		if l.byID {
			piece.Name = string(piece.ID)
		}
		return DirEntry{Escape(piece.Name), Step{PieceDir, string(piece.ID)}, Dir}, true
	}
	position, isView := i/2, i%2 == 1
	if l.members.Kind() == fabric.Array {
		position = l.members.Len() - 1 - position
	}
	m := l.members.Member(position)
	m.Key = l.gaps.NameOf(m.Key)
	if role, callable := l.pattern.roleOf(m.Key); callable {
		return callableEntry(role, m.Key), !isView
	}
	kind := KindOf(Value, m.Value)
	listed := !isView || kind == Dir
	if l.topmost && reservedKey(m.Key) && (m.Key != nameKey || !l.pattern.Remote()) {
		listed = isView && m.Key == "$UI"
	}
	switch {
	case !listed:
		return DirEntry{}, false
	case isView:
		return DirEntry{KeyName(m.Key) + viewSuffix, Step{View, m.Key}, File}, true
	}
	return DirEntry{KeyName(m.Key), Step{Value, m.Key}, kind}, true
}
