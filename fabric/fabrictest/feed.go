package fabrictest

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
)

// feed reads from one position up to the head.
func (s *suite) feed(backend fabric.Backend, after fabric.Seq) (all []fabric.Change) {
	for head := s.head(); after < head; {
		changes, err := backend.Changes(s.ctx, after)
		s.NoError(err)
		s.NotEmpty(changes)
		for _, change := range changes {
			s.Greater(change.Seq, after)
			after, all = change.Seq, append(all, change)
		}
	}
	return all
}

func feedIsOrderedAndResumable(s *suite) {
	start := s.head()
	cell := s.newPiece("p", `{"list":[1,2]}`)
	removal := edit(cell, remove("/list/0"))
	removal.ID = fabric.NewOpID()
	s.commit(removal)
	s.race(func(backend fabric.Backend, writer int) error {
		_, err := s.try(backend, edit(cell, fabric.Patch{Op: fabric.Set, Path: fabric.Path{fmt.Sprint("key", writer)}, Value: fabric.NewNull()}))
		return err
	})
	final := s.load(s.store, cell.Ref)
	s.commit(fabric.Commit{Delete: []fabric.PieceID{cell.Ref.Piece}})

	other := s.open()
	all := s.feed(other, start)
	s.Len(all, writers+3)
	created, removed, deleted := all[0], all[1], all[len(all)-1]
	s.Equal([]fabric.ChangeKind{fabric.PieceCreated, fabric.PieceDeleted}, []fabric.ChangeKind{created.Kind, deleted.Kind})
	s.Equal([]string{"p", "p"}, []string{created.Name, deleted.Name})
	s.Equal(removal.ID, removed.Op)
	s.True(removed.Patches[0].Renumbers)
	s.True(final.Value.Equal(s.advance(cell, all).Value))
	s.Equal(all[4].Seq, s.feed(other, all[3].Seq)[0].Seq)
}

func feedWaitsForOthers(s *suite) {
	other, head := s.open(), s.head()
	ended, end := context.WithCancel(s.ctx)
	var group errgroup.Group
	group.Go(func() error {
		_, err := other.Changes(ended, head)
		return err
	})
	end()
	s.ErrorIs(group.Wait(), context.Canceled)

	var changes []fabric.Change
	group = errgroup.Group{}
	group.Go(func() (err error) {
		changes, err = other.Changes(s.ctx, head)
		return err
	})
	s.commit(fabric.Commit{Space: "team", CreateSpace: true})
	s.NoError(group.Wait())
	s.Len(changes, 1)
	s.Equal(fabric.SpaceCreated, changes[0].Kind)
	s.Equal("team", changes[0].Space)
}

func operationIDsAreUsedOnce(s *suite) {
	cell := s.newPiece("p", `""`)
	once := edit(cell, appendText("", "x"))
	once.ID = fabric.NewOpID()
	s.commit(once)
	s.refused(fabric.ErrRejected, once)
	s.holds(`"x"`, cell.Ref)
}

func (s *suite) receiptsOf(backend fabric.Backend) fabric.Receipts {
	receipts, ok := backend.(fabric.Receipts)
	if !ok {
		s.t.Skip("the backend does not implement fabric.Receipts")
	}
	return receipts
}

func receipts(s *suite) {
	cell, other := s.newPiece("p", `""`), s.receiptsOf(s.open())
	landed, barred := edit(cell, appendText("", "landed")), edit(cell, appendText("", "barred"))
	landed.ID, barred.ID = fabric.NewOpID(), fabric.NewOpID()
	changes := s.commit(landed)
	for range 2 { // asking changes no answer
		receipt, err := other.Settle(s.ctx, landed.ID)
		s.NoError(err)
		s.True(receipt.Committed)
		s.GreaterOrEqual(receipt.Seq, changes[0].Seq)
		s.LessOrEqual(receipt.Seq, s.head())

		receipt, err = other.Settle(s.ctx, barred.ID)
		s.NoError(err)
		s.False(receipt.Committed)
		s.refused(fabric.ErrRejected, barred)
	}
	s.holds(`"landed"`, cell.Ref)
}

func settleRacesCommit(s *suite) {
	cell, other, want := s.newPiece("p", `""`), s.receiptsOf(s.open()), ""
	for range 40 {
		c := edit(cell, appendText("", "x"))
		c.ID = fabric.NewOpID()
		var (
			group   errgroup.Group
			receipt fabric.Receipt
		)
		group.Go(func() (err error) {
			receipt, err = other.Settle(s.ctx, c.ID)
			return err
		})
		_, err := s.try(s.store, c)
		s.NoError(group.Wait())
		s.Equal(err == nil, receipt.Committed)
		s.True(err == nil || errors.Is(err, fabric.ErrRejected))
		if err == nil {
			want += "x"
		}
	}
	s.Equal(want, s.load(s.store, cell.Ref).Value.Text())
}
