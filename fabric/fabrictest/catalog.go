package fabrictest

import "github.com/fabricfs/fabricfs/fabric"

func emptyStoreHasHome(s *suite) {
	s.NoError(s.store.Ping(s.ctx))
	spaces, err := s.store.Spaces(s.ctx)
	s.NoError(err)
	s.Equal([]fabric.Space{fabric.NewSpace(fabric.HomeSpace)}, spaces)
	s.Empty(s.names(fabric.HomeSpace))
	_, err = s.store.Piece(s.ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: "none"})
	s.ErrorIs(err, fabric.ErrNotFound)
	_, err = s.store.Cell(s.ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: fabric.NewPieceID(), Name: fabric.Input})
	s.ErrorIs(err, fabric.ErrNotFound)
}

func (s *suite) names(space string) (names []string) {
	pieces, err := s.store.Pieces(s.ctx, space)
	s.NoError(err)
	for _, piece := range pieces {
		names = append(names, piece.Name)
	}
	return names
}

func create(space string, names ...string) fabric.Commit {
	c := fabric.Commit{Space: space}
	for _, name := range names {
		c.Create = append(c.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: name})
	}
	return c
}

func spacesAndPieces(s *suite) {
	team := create("team", "b", "é", "B", "a")
	s.refused(fabric.ErrNotFound, team)
	team.CreateSpace = true
	s.commit(team)
	s.Empty(s.commit(fabric.Commit{Space: "team", CreateSpace: true}), "the space exists")
	s.Equal([]string{"B", "a", "b", "é"}, s.names("team"), "names sort by their bytes")
	s.refused(fabric.ErrExists, create("team", "a"))
	s.commit(create(fabric.HomeSpace, "a"))

	id := team.Create[0].ID
	for _, name := range fabric.CellNames() {
		s.holds("{}", fabric.CellRef{Space: "team", Piece: id, Name: name})
	}
	_, err := s.store.Piece(s.ctx, fabric.PieceKey{Space: fabric.HomeSpace, ID: id})
	s.ErrorIs(err, fabric.ErrNotFound, "a piece is in one space only")
	_, err = s.store.Cell(s.ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: id, Name: fabric.Input})
	s.ErrorIs(err, fabric.ErrNotFound, "and so are its cells")

	s.refused(fabric.ErrExists, fabric.Commit{Space: "team", Rename: []fabric.PieceName{{ID: id, Name: "a"}}})
	s.commit(fabric.Commit{Space: "team", Rename: []fabric.PieceName{{ID: id, Name: "c"}}})
	renamed, err := s.store.Piece(s.ctx, fabric.PieceKey{Space: "team", Name: "c"})
	s.NoError(err)
	s.Equal(id, renamed.ID)

	cell := s.load(s.store, fabric.CellRef{Space: "team", Piece: id, Name: fabric.Input})
	s.commit(fabric.Commit{Space: "team", Delete: []fabric.PieceID{id}})
	s.Equal([]string{"B", "a", "é"}, s.names("team"))
	s.refused(fabric.ErrNotFound, fabric.Commit{Space: "team", Delete: []fabric.PieceID{id}})
	late := edit(cell, s.set("/a", "1"))
	late.Space = "team"
	s.refused(fabric.ErrNotFound, late)
}

func descriptionFollowsResult(s *suite) {
	ref := s.newPiece("p", `{"summary":"not this"}`).Ref
	ref.Name = fabric.Result
	changes := s.commit(edit(s.load(s.store, ref), s.set("/summary", `"short"`), s.set("/$NAME", `"Title"`)))
	piece, err := s.store.Piece(s.ctx, fabric.PieceKey{Space: ref.Space, ID: ref.Piece})
	s.NoError(err)
	s.Equal(fabric.Description{Title: "Title", Summary: "short"}, piece.Description)
	s.Equal(fabric.PieceChanged, changes[len(changes)-1].Kind)
	s.Len(s.commit(edit(s.load(s.store, ref), s.set("/other", "1"))), 1, "the description is as it was")
}

func aPieceIsCreatedWithItsLabels(s *suite) {
	const labels = `{"input":{"/a":{"integrity":["x"]}}}`
	c := create(fabric.HomeSpace, "p")
	c.Create[0].Labels = s.value(labels)
	s.commit(c)
	s.holds(labels, fabric.CellRef{Space: fabric.HomeSpace, Piece: c.Create[0].ID, Name: fabric.Labels})
}

func patternFollowsSource(s *suite) {
	c := create(fabric.HomeSpace, "p")
	c.Create[0].Source = s.value(`{"identity":"first"}`)
	s.commit(c)
	ref := fabric.CellRef{Space: fabric.HomeSpace, Piece: c.Create[0].ID, Name: fabric.Source}
	for _, want := range []string{"first", "second"} {
		pieces, err := s.store.Pieces(s.ctx, fabric.HomeSpace)
		s.NoError(err)
		s.Equal(want, pieces[0].Pattern)
		s.commit(edit(s.load(s.store, ref), s.set("/identity", `"second"`)))
	}
}
