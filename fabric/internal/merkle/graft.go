package merkle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// Graft returns a root that is as in another at some paths, which start at the space.
// A directory whose entries change gets a new time, or for the zero time the source's.
func (g *Graph) Graft(space string, into, source Root, paths []string, now time.Time) (Root, error) {
	retime := func(source Entry) instant {
		if now.IsZero() && source.isDir() {
			return source.modified
		}
		return instantOf(now)
	}
	files, original := map[string]bool{}, into
	for _, path := range paths {
		var err error
		top, rest, _ := strings.Cut(path, "/")
		switch {
		case path == "":
			return source, nil
		case top == layout.PiecesDir.FixedName() && rest == "":
			into.Pieces, into.Names = source.Pieces, source.Names
		case top == layout.PiecesDir.FixedName():
			into, err = g.graftPiece(into, source, strings.Split(rest, "/"))
		case top != layout.FilesDir.FixedName():
			err = fmt.Errorf("%w: it is neither in files/ nor in pieces/", fabric.ErrInvalid)
		case rest == "":
			into.Files, files[""] = source.Files, true
		default:
			err = g.checkGraft(into.Files, source.Files, rest, original.Files)
			if err == nil && g.at(into.Files, rest) != g.at(source.Files, rest) {
				into.Files = g.graft(into.Files, source.Files, strings.Split(rest, "/"), retime)
			}
			files[rest] = true
		}
		if err != nil {
			return into, cmp.Or(g.err, fmt.Errorf("%s/%s: %w", layout.Escape(space), path, err))
		}
	}
	// The names that are one file on both sides stay one.
	before, after := g.links(into.Links), g.links(source.Links)
	for _, group := range after.groups() {
		if i := slices.IndexFunc(group, func(path string) bool { return within(path, files) && before[path] != nil }); i >= 0 {
			for _, other := range group {
				if before.first(other) == before.first(group[i]) && g.at(into.Files, other).exists() {
					into.Files, files[other] = g.graft(into.Files, source.Files, strings.Split(other, "/"), retime), true
				}
			}
		}
	}
	into.Links = g.combineLinks(into.Files, before, after, func(path string) bool { return within(path, files) })
	return into, g.err
}

func errOnNeitherSide() error { return fmt.Errorf("%w on either side", fabric.ErrNotFound) }

func (g *Graph) checkGraft(into, source Entry, path string, original Entry) error {
	for name := range strings.SplitSeq(path, "/") {
		if into.exists() && !into.isDir() {
			return fmt.Errorf("%s is %w on one side; name that instead", into.Name, fabric.ErrNotDir)
		}
		into, source = g.child(into, name), g.child(source, name)
	}
	if !into.exists() && !source.exists() && !g.at(original, path).exists() {
		return errOnNeitherSide()
	}
	return nil
}

// graft makes the directories on the way that are missing, like the source's.
func (g *Graph) graft(into, source Entry, names []string, retime func(source Entry) instant) Entry {
	if len(names) == 0 {
		return source
	} else if !into.isDir() {
		into = source
		into.below = Ref{}
	}
	old := g.child(into, names[0])
	child := g.graft(old, g.child(source, names[0]), names[1:], retime)
	if old.exists() != child.exists() {
		into.modified = retime(source)
	}
	return g.withChildren(into, map[string]Entry{names[0]: child})
}

func (g *Graph) graftPiece(into, source Root, names []string) (Root, error) {
	name := layout.Unescape(names[0])
	from, holder := g.PieceNamed(source, name), g.PieceNamed(into, name)
	to := g.Piece(into, from.ID)
	switch {
	case !from.Exists() && (!holder.Exists() || len(names) > 1):
		return into, fmt.Errorf("that piece is %w", fabric.ErrNotFound)
	case len(names) == 1 || !to.Exists():
		// A piece that has the name is not dropped if the source has it under another.
		edits := map[fabric.PieceID]Piece{}
		for id := cmp.Or(from.ID, holder.ID); id != ""; id = g.PieceNamed(into, edits[id].Name).ID {
			if _, done := edits[id]; done {
				break
			}
			edits[id] = g.Piece(source, id)
		}
		return g.WithPieces(into, edits), nil
	}
	state, err := graftValue(g.State(to), g.State(from), names[1:])
	if err != nil {
		return into, err
	}
	return g.WithPieces(into, map[fabric.PieceID]Piece{to.ID: g.PutPiece(to.ID, state)}), nil
}

// graftValue takes the names below a piece's directory.
func graftValue(into, source *scratch.State, names []string) (*scratch.State, error) {
	cell, at := fabric.CellName(layout.KeyOf(names[0])), fabric.Path{}
	if names[0] == layout.SourceDir.FixedName() {
		cell, names = fabric.Source, names[:1]
	} else if cell != fabric.Input && cell != fabric.Result {
		return nil, fmt.Errorf("%w: name the piece, or a value in its input or result", fabric.ErrInvalid)
	}
	for _, name := range names[1:] {
		at = at.Child(layout.KeyOf(name))
	}
	old, wanted := into.Value(cell), source.Value(cell)
	if old.At(at) == nil && wanted.At(at) == nil {
		return nil, errOnNeitherSide()
	}
	for len(at) > 0 && old.At(at.Parent()) == nil {
		at = at.Parent()
	}
	value, _, err := old.Apply(fabric.Diff(at, old.At(at), wanted.At(at)), time.Time{})
	grafted := into.With(cell, value)
	if err != nil || !into.Indivisible() && !source.Indivisible() {
		return grafted, err
	}
	for _, cell := range []fabric.CellName{fabric.Input, fabric.Source} {
		if !grafted.Value(cell).Equal(source.Value(cell)) {
			return nil, fmt.Errorf("%w: the piece has source or labels, and differs elsewhere too; name all of it", fabric.ErrInvalid)
		}
	}
	return &scratch.State{Name: into.Name, Cells: source.Cells}, nil
}
