package fabrictest

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"testing/iotest"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

func theFirstGatewayLeadsUntilItLeaves(s *suite) {
	fleet, ok := s.store.(fabric.Fleet)
	if !ok {
		s.t.Skip("the backend has no fleet")
	}
	beat := func(id string, timeout time.Duration) fabric.Membership {
		m, err := fleet.Beat(s.ctx, fabric.Gateway{ID: id, Host: "host", PID: 7}, timeout)
		s.NoError(err)
		return m
	}
	first := beat("a", time.Hour)
	s.Equal(fabric.Membership{Term: first.Term, Timeout: time.Hour, NewSession: true}, first)
	s.Positive(first.Term)
	second := beat("b", time.Nanosecond)
	s.Zero(second.Term)
	s.Greater(second.Timeout, time.Nanosecond, "the store's own is larger")
	s.Equal(fabric.Membership{Term: first.Term, Timeout: time.Hour}, beat("a", time.Hour))
	listed, err := fleet.Gateways(s.ctx)
	s.NoError(err)
	s.Len(listed, 2)
	s.Equal([]bool{true, false}, []bool{listed[0].Leader, listed[1].Leader})
	_, err = fleet.Maintain(s.ctx, first.Term)
	s.NoError(err)

	s.NoError(fleet.Leave(s.ctx, "a"))
	s.Greater(beat("b", time.Hour).Term, first.Term)
	s.Zero(beat("a", time.Hour).Term, "a leader is not pre-empted")
	_, err = fleet.Maintain(s.ctx, first.Term)
	s.ErrorIs(err, fabric.ErrNotLeader)
}

func versionsFollowCells(s *suite) {
	versions, ok := s.store.(fabric.Versions)
	if !ok {
		s.t.Skip("the backend has no versions")
	}
	cell := s.newPiece("p", "{}")
	cell = s.advance(cell, s.commit(edit(cell, s.set("/a", "1"))))
	found, err := versions.Versions(s.ctx, []fabric.CellRef{cell.Ref, {Space: fabric.HomeSpace, Piece: "gone", Name: fabric.Input}})
	s.NoError(err)
	s.Equal([]fabric.Seq{cell.Version, 0}, found)
}

func (s *suite) archives(backend fabric.Backend) fabric.Archives {
	archives, ok := backend.(fabric.Archives)
	if !ok {
		s.t.Skip("the backend has no archives")
	}
	return archives
}

func aSpaceMovesWholeOrNotAtAll(s *suite) {
	from, large := s.seeded(), make([]byte, 300<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	from.patch("a", s.set("/x", `"\u0000"`))
	from.create("large", string(large))
	from.create("twin", string(large))
	from.do(fabric.LinkFile{Ino: from.stat("g").Ino, At: from.at("d/g")})
	from.create("orphan", "x")
	from.remove("orphan")
	var archive bytes.Buffer
	s.NoError(s.archives(s.store).Export(s.ctx, fabric.HomeSpace, &archive, nil))
	whole := archive.Bytes()
	s.Less(len(whole), 2*len(large))

	other := s.another()
	to := other.tree(other.store)
	to.create("earlier", "x")
	load := func(ctx context.Context, space string, r io.Reader) error {
		return s.archives(other.store).Import(ctx, space, fabric.NewOpID(), r, nil)
	}
	s.ErrorIs(load(s.ctx, fabric.HomeSpace, bytes.NewReader(whole)), fabric.ErrExists)
	to.remove("earlier")
	head, flipped := other.head(), bytes.Clone(whole)
	flipped[bytes.Index(whole, []byte(`"y":2`))+4] = '3'
	for _, bad := range []io.Reader{
		bytes.NewReader(nil), bytes.NewReader(whole[:len(whole)/2]), bytes.NewReader(whole[:len(whole)-1]), bytes.NewReader(flipped),
		io.MultiReader(bytes.NewReader(whole), bytes.NewReader(whole)), io.MultiReader(bytes.NewReader(whole[:999]), iotest.ErrReader(io.ErrClosedPipe)),
	} {
		s.Error(load(s.ctx, fabric.HomeSpace, bad))
		s.Equal(head, other.head())
		to.piecesAre()
		to.is()
	}

	s.NoError(load(s.ctx, fabric.HomeSpace, bytes.NewReader(whole)))
	s.Equal(from.piece("a"), to.piece("a"))
	s.True(from.input("a").Value.ModTime(fabric.Path{"x"}).Equal(to.input("a").Value.ModTime(fabric.Path{"x"})))
	s.True(from.stat("g").Modified.Equal(to.stat("g").Modified))
	to.patch("b", s.set("/z", "1"))
	to.add("g", "+")
	to.create("d/later", "x")
	to.piecesAre(`a={"x":"\u0000","y":2,"list":[1,2]}`, `b={"z":1}`)
	to.is("d/", "d/e/", "d/f=f", "d/g=g+", "g=g+", "d/later=x", "large="+string(large), "twin="+string(large))
	s.ErrorIs(load(s.ctx, "copy", bytes.NewReader(whole)), fabric.ErrExists)
}
