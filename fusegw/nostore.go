package fusegw

import (
	"context"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// noStore is the backend of a mount that has only promises. It is empty, and never changes.
type noStore struct{}

func (noStore) Spaces(context.Context) ([]fabric.Space, error) { return nil, nil }

func (noStore) Pieces(context.Context, string) ([]fabric.Piece, error) { return nil, nil }

func (noStore) Piece(context.Context, fabric.PieceKey) (fabric.Piece, error) {
	return fabric.Piece{}, fabric.ErrNotFound
}

func (noStore) Cell(context.Context, fabric.CellRef) (fabric.Cell, error) {
	return fabric.Cell{}, fabric.ErrNotFound
}

func (noStore) Commit(context.Context, fabric.Commit) ([]fabric.Change, error) {
	return nil, messages.ErrImmutable
}

func (noStore) Head(context.Context) (fabric.Seq, error) { return 0, nil }

func (noStore) Changes(ctx context.Context, _ fabric.Seq) ([]fabric.Change, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (noStore) Ping(context.Context) error { return nil }

func (noStore) Close() error { return nil }
