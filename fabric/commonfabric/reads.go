package commonfabric

import (
	"cmp"
	"context"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Pieces implements fabric.Backend. It lists the pieces in the registry.
func (b *Backend) Pieces(ctx context.Context, name string) (pieces []fabric.Piece, err error) {
	err = b.withSpace(ctx, name, func(s *space) error {
		c, err := s.loadCatalog(ctx)
		if err == nil {
			pieces = c.pieces
		}
		return err
	})
	return pieces, err
}

// Piece implements fabric.Backend. When selected by ID, any document counts as a piece.
func (b *Backend) Piece(ctx context.Context, wanted fabric.PieceKey) (piece fabric.Piece, err error) {
	err = b.withSpace(ctx, wanted.Space, func(s *space) error {
		c, err := s.loadCatalog(ctx)
		if err != nil {
			return err
		} else if wanted.ID == "" {
			i, found := slices.BinarySearchFunc(c.pieces, wanted.Name, func(p fabric.Piece, name string) int { return cmp.Compare(p.Name, name) })
			if !found {
				return fabric.ErrNotFound
			}
			wanted.ID = c.pieces[i].ID
		}
		if piece = c.byID[wanted.ID]; piece.ID != "" {
			return nil
		}
		v, err := s.loadView(ctx, wanted.ID)
		if err == nil {
			piece = v.piece
		}
		return err
	})
	return piece, err
}

// Entities implements fabric.Open.
func (b *Backend) Entities(ctx context.Context, name string) (ids []fabric.PieceID, err error) {
	err = b.withSpace(ctx, name, func(s *space) error {
		documents, err := s.session.List(ctx)
		for _, id := range documents {
			if documentID(pieceID(id)) == id {
				ids = append(ids, pieceID(id))
			}
		}
		return err
	})
	return ids, err
}

// Cell implements fabric.Backend.
func (b *Backend) Cell(ctx context.Context, ref fabric.CellRef) (cell fabric.Cell, err error) {
	err = b.withSpace(ctx, ref.Space, func(s *space) error {
		v, err := s.loadView(ctx, ref.Piece)
		if err == nil {
			cell = v.cells[ref.Name]
		}
		return err
	})
	return cell, err
}

// Versions implements fabric.Versions. It asks the server, so that an audit also finds what a watch has missed.
func (b *Backend) Versions(ctx context.Context, refs []fabric.CellRef) ([]fabric.Seq, error) {
	versions := make([]fabric.Seq, len(refs))
	for _, s := range b.all() {
		if s.refusal.Load() != nil || !slices.ContainsFunc(refs, func(ref fabric.CellRef) bool { return ref.Space == s.Name }) {
			continue
		}
		if err := s.withConnection(ctx, func() error { return s.recheck(ctx, refs, versions) }); err != nil {
			return nil, err
		}
	}
	return versions, nil
}
