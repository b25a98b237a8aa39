package fabrictest

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// layer is a scratch layer, open until it is to be committed.
type layer struct {
	tree
	layers fabric.Layers
	name   string
}

func (s *suite) newLayer(name string) layer {
	layers, ok := s.store.(fabric.Layers)
	if !ok {
		s.t.Skip("the backend has no layers")
	}
	s.NoError(layers.CreateLayer(s.ctx, name, "policy"))
	view, about, err := layers.OpenLayer(s.ctx, name)
	s.NoError(err)
	s.Equal("policy", about.Policy)
	s.t.Cleanup(func() { s.NoError(view.Close()) })
	return layer{s.tree(view), layers, name}
}

func (t tree) apply(c fabric.Commit) {
	_, err := t.try(t.backend, c)
	t.NoError(err)
}

func (t tree) piece(name string) fabric.PieceID {
	piece, err := t.backend.Piece(t.ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: name})
	t.NoError(err)
	return piece.ID
}

func (t tree) input(piece string) fabric.Cell {
	return t.load(t.backend, fabric.CellRef{Space: fabric.HomeSpace, Piece: t.piece(piece), Name: fabric.Input})
}

func (t tree) patch(piece string, patches ...fabric.Patch) { t.apply(edit(t.input(piece), patches...)) }

func (t tree) createPiece(name, input string) {
	t.apply(fabric.Commit{Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: name, Input: t.value(input)}}})
}

func (t tree) deletePiece(name string) {
	t.apply(fabric.Commit{Delete: []fabric.PieceID{t.piece(name)}})
}

func (t tree) renamePiece(from, to string) {
	t.apply(fabric.Commit{Rename: []fabric.PieceName{{ID: t.piece(from), Name: to}}})
}

// piecesAre checks all pieces, given as "name=input".
func (t tree) piecesAre(want ...string) {
	t.t.Helper()
	pieces, err := t.backend.Pieces(t.ctx, fabric.HomeSpace)
	t.NoError(err)
	var found []string
	for _, p := range pieces {
		found = append(found, p.Name+"="+t.input(p.Name).Value.String())
	}
	t.Equal(want, found)
}

func (l layer) changes() (lines []string) {
	changes, err := l.layers.LayerChanges(l.ctx, l.name)
	l.NoError(err)
	for _, c := range changes {
		lines = append(lines, strings.TrimSpace(fmt.Sprint(c.Kind, " ", c.Path, " ", c.From)))
	}
	return lines
}

func (l layer) commit() error {
	l.NoError(l.backend.Close())
	return l.layers.CommitLayer(l.ctx, l.name, fabric.NewOpID())
}

// seeded returns a base with some pieces and files.
func (s *suite) seeded() tree {
	base := s.tree(s.store)
	base.createPiece("a", `{"x":1,"y":2,"list":[1,2]}`)
	base.createPiece("b", `{}`)
	base.mkdir("d")
	base.mkdir("d/e")
	base.create("d/f", "f")
	base.create("g", "g")
	return base
}

func aLayerKeepsItsChangesUntilCommitted(s *suite) {
	base, l, other := s.seeded(), s.newLayer("one"), s.newLayer("two")
	ino := base.stat("d/f").Ino
	l.patch("a", s.set("/x", "5"))
	l.renamePiece("a", "spare")
	l.deletePiece("b")
	l.renamePiece("spare", "b")
	l.createPiece("a", `{"new":true}`)
	l.apply(fabric.Commit{Space: "team", CreateSpace: true})
	l.add("d/f", "+")
	l.remove("d/e")
	l.move("d", "moved")
	l.remove("g")
	l.create("g", "again")
	l.create("passing", "x")
	l.remove("passing")
	s.Equal(ino, l.stat("moved/f").Ino)
	for _, untouched := range []tree{base, other.tree} {
		untouched.piecesAre(`a={"x":1,"y":2,"list":[1,2]}`, "b={}")
		untouched.is("d/", "d/e/", "d/f=f", "g=g")
		spaces, err := untouched.backend.Spaces(s.ctx)
		s.NoError(err)
		s.Len(spaces, 1)
	}
	s.Empty(other.changes())
	s.Equal([]string{
		"removed home/files/d/e", "removed home/files/g", "added home/files/g", "renamed home/files/moved home/files/d", "modified home/files/moved/f",
		"added home/pieces/a", "added home/pieces/a/input/new", "removed home/pieces/b", "renamed home/pieces/b home/pieces/a",
		"modified home/pieces/b/input/x", "added team",
	}, l.changes())

	s.ErrorIs(l.layers.CommitLayer(s.ctx, l.name, fabric.NewOpID()), fabric.ErrInUse)
	s.ErrorIs(l.layers.DiscardLayer(s.ctx, l.name, true), fabric.ErrInUse)
	shows := func(t tree) {
		t.piecesAre(`a={"new":true}`, `b={"x":5,"y":2,"list":[1,2]}`)
		t.is("moved/", "moved/f=f+", "g=again")
	}
	shows(l.tree)
	s.NoError(l.commit())
	shows(base)
	shows(other.tree)
	left, err := l.layers.Layers(s.ctx)
	s.NoError(err)
	s.Len(left, 1)
	s.True(left[0].InUse)
}

func aLayerMergesWithTheBase(s *suite) {
	base, l := s.seeded(), s.newLayer("one")
	l.patch("a", s.set("/x", "5"), s.set("/same", "1"))
	l.create("d/ours", "1")
	l.mkdir("d/sub")
	l.remove("g")
	base.patch("a", s.set("/y", "6"), s.set("/same", "1"))
	base.patch("b", s.set("/z", "7"))
	base.create("d/theirs", "2")
	base.remove("d/e")
	base.add("d/f", "+")
	base.remove("g")
	l.piecesAre(`a={"x":5,"y":2,"list":[1,2],"same":1}`, `b={"z":7}`)
	want := []string{"d/", "d/sub/", "d/f=f+", "d/ours=1", "d/theirs=2"}
	l.is(want...)
	s.NoError(l.commit())
	base.piecesAre(`a={"x":5,"y":6,"list":[1,2],"same":1}`, `b={"z":7}`)
	base.is(want...)
}

// conflicts lists what a layer and the base do, and the paths that are then named.
func conflicts() map[string]func(s *suite, ours, theirs tree) []string {
	return map[string]func(s *suite, ours, theirs tree) []string{
		"Value": func(s *suite, ours, theirs tree) []string {
			ours.patch("a", s.set("/x", "5"))
			theirs.patch("a", s.set("/x", "6"), s.set("/y", "6"))
			return []string{"home/pieces/a/input/x"}
		},
		"Array": func(s *suite, ours, theirs tree) []string {
			ours.patch("a", s.set("/list/0", "5"))
			theirs.patch("a", s.set("/list/2", "3"))
			return []string{"home/pieces/a/input/list/2"}
		},
		"DeletedPiece": func(s *suite, ours, theirs tree) []string {
			ours.patch("a", s.set("/x", "5"))
			ours.deletePiece("b")
			theirs.deletePiece("a")
			theirs.patch("b", s.set("/z", "1"))
			ours.piecesAre(`a={"x":5,"y":2,"list":[1,2]}`)
			return []string{"home/pieces/a", "home/pieces/b/input/z"}
		},
		"LabelledPiece": func(s *suite, ours, theirs tree) []string {
			ours.patch("a", s.set("/x", "5"))
			labels := theirs.input("a").Ref
			labels.Name = fabric.Labels
			theirs.apply(edit(s.load(s.store, labels), s.set("/input", "{}")))
			return []string{"home/pieces/a"}
		},
		"Names": func(_ *suite, ours, theirs tree) []string {
			ours.createPiece("c", "1")
			ours.create("new", "ours")
			theirs.createPiece("c", "2")
			theirs.create("new", "theirs")
			ours.piecesAre(`a={"x":1,"y":2,"list":[1,2]}`, "b={}", "c=1")
			ours.is("d/", "d/e/", "d/f=f", "g=g", "new=ours")
			return []string{"home/files/new", "home/pieces/c"}
		},
		"Content": func(_ *suite, ours, theirs tree) []string {
			ours.add("g", "1")
			theirs.add("g", "22")
			theirs.move("g", "h")
			ours.is("d/", "d/e/", "d/f=f", "g=g1")
			return []string{"home/files/g"}
		},
		"RemovedUnderneath": func(_ *suite, ours, theirs tree) []string {
			ours.add("d/f", "+")
			theirs.remove("d/f")
			theirs.remove("d/e")
			theirs.remove("d")
			ours.is("d/", "d/f=f+", "g=g")
			return []string{"home/files/d", "home/files/d/f"}
		},
		"AddedToARemovedDirectory": func(_ *suite, ours, theirs tree) []string {
			ours.remove("d/e")
			theirs.create("d/e/new", "x")
			return []string{"home/files/d/e/new"}
		},
		"Cycle": func(_ *suite, ours, theirs tree) []string {
			theirs.mkdir("top")
			ours.move("top", "d/e/top")
			theirs.move("d", "top/d")
			ours.is("d/", "d/e/", "d/e/top/", "d/f=f", "g=g")
			return []string{"home/files/d"}
		},
	}
}

func aConflictCommitsNothing(s *suite, cause func(s *suite, ours, theirs tree) []string) {
	base, l := s.seeded(), s.newLayer("one")
	want := cause(s, l.tree, base)
	l.createPiece("harmless", "{}")
	l.create("harmless", "x")
	head, changes := s.head(), l.changes()
	conflict, ok := errors.AsType[*fabric.LayerConflict](l.commit())
	s.True(ok)
	s.Equal(want, conflict.Paths)
	s.Equal(head, s.head())
	s.Equal(changes, l.changes())
	s.ErrorIs(l.layers.DiscardLayer(s.ctx, l.name, false), fabric.ErrNotEmpty)
	s.NoError(l.layers.DiscardLayer(s.ctx, l.name, true))
	s.ErrorIs(l.layers.DiscardLayer(s.ctx, l.name, true), fabric.ErrNotFound)
}

func eachViewHasItsOwnFeed(s *suite) {
	base, l := s.seeded(), s.newLayer("one")
	cell, start := l.input("a"), s.head()
	base.patch("a", s.set("/y", "3"))
	l.apply(edit(cell, s.set("/x", "5"))) // planned before the base's change
	base.patch("a", s.set("/y", "4"))
	base.patch("b", s.set("/y", "4"))
	const shown, hidden = fabric.CellChanged, fabric.Hidden
	for backend, want := range map[fabric.Backend][]fabric.ChangeKind{l.backend: {shown, shown, hidden, shown}, s.store: {shown, hidden, shown, shown}} {
		changes, err := backend.Changes(s.ctx, start)
		s.NoError(err)
		s.Equal(want, kinds(changes))
		now := s.tree(backend).input("a")
		s.Equal(now.Value.String(), s.advance(cell, changes).Value.String())
		s.Equal(now.Version, s.advance(cell, changes).Version)
	}
}
