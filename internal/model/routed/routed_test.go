package routed_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/routed"
)

// store has both spaces, and answers with its own name.
type store struct {
	fabric.Backend
	name      string
	committed bool
	err       error
	closed    bool
}

func (s *store) Spaces(context.Context) ([]fabric.Space, error) {
	return []fabric.Space{{Name: "a", DID: s.name}, {Name: "b", DID: s.name}}, s.err
}

func (s *store) Pieces(context.Context, string) ([]fabric.Piece, error) {
	return nil, errors.New(s.name)
}

func (s *store) Piece(context.Context, fabric.PieceKey) (fabric.Piece, error) {
	return fabric.Piece{}, errors.New(s.name)
}

func (s *store) Cell(context.Context, fabric.CellRef) (fabric.Cell, error) {
	return fabric.Cell{}, errors.New(s.name)
}

func (s *store) Commit(context.Context, fabric.Commit) ([]fabric.Change, error) {
	return nil, errors.New(s.name)
}

func (s *store) Settle(context.Context, fabric.OpID) (fabric.Receipt, error) {
	return fabric.Receipt{Committed: s.committed}, s.err
}

func (s *store) Ping(context.Context) error { return s.err }

func (s *store) Close() error {
	s.closed = true
	return s.err
}

// twoStores puts space b in the first, and a in the second.
func twoStores() (b routed.Backend, first, second *store) {
	first, second = &store{name: "first"}, &store{name: "second"}
	return routed.Backend{Stores: []fabric.Backend{first, second}, Of: func(space string) int { return strings.Index("ba", space) }}, first, second
}

func errOf[T any](_ T, err error) error { return err }

func TestEachCallGoesToTheStoreOfItsSpace(t *testing.T) {
	b, _, _ := twoStores()
	for space, want := range map[string]string{"a": "second", "b": "first"} {
		require.EqualError(t, errOf(b.Pieces(t.Context(), space)), want)
		require.EqualError(t, errOf(b.Piece(t.Context(), fabric.PieceKey{Space: space})), want)
		require.EqualError(t, errOf(b.Cell(t.Context(), fabric.CellRef{Space: space})), want)
		require.EqualError(t, errOf(b.Commit(t.Context(), fabric.Commit{Space: space})), want)
	}
	spaces, err := b.Spaces(t.Context())
	require.NoError(t, err)
	require.Equal(t, []fabric.Space{{Name: "a", DID: "second"}, {Name: "b", DID: "first"}}, spaces)
}

func TestOneReceiptSettlesACommitButItsAbsenceTakesEveryStore(t *testing.T) {
	b, first, second := twoStores()
	first.err = errors.New("down")
	require.ErrorIs(t, errOf(b.Settle(t.Context(), fabric.OpID{})), first.err)
	second.committed = true
	receipt, err := b.Settle(t.Context(), fabric.OpID{})
	require.NoError(t, err)
	require.True(t, receipt.Committed)
}

func TestOneStoresFailureIsReportedAndTheOthersAreStillClosed(t *testing.T) {
	b, first, second := twoStores()
	first.err = errors.New("down")
	require.ErrorIs(t, b.Ping(t.Context()), first.err)
	require.ErrorIs(t, b.Close(), first.err)
	require.True(t, second.closed)
}
