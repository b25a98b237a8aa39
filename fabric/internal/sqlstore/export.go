package sqlstore

import (
	"context"
	"errors"
	"io"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/archive"
)

func (s *Store) refuseLayer() error {
	if s.layer != base {
		return errors.New("a space is exported from the base and imported to it, not to a scratch layer")
	}
	return nil
}

// Export implements fabric.Archives.
func (s *Store) Export(ctx context.Context, space string, to io.Writer, progress fabric.Progress) error {
	if err := s.refuseLayer(); err != nil {
		return err
	}
	return s.readOnce(ctx, func(c conn) error {
		header, err := c.exportHeader(space)
		if err != nil {
			return err
		}
		w := archive.NewWriter(to, header, progress)
		pieces, err := c.pieces(base, space)
		if err = applyAll(err, pieces, func(p fabric.Piece) error { return errors.Join(ctx.Err(), c.exportPiece(w, space, p)) }); err != nil {
			return err
		}
		if err := filetree.New(prefetchingRecords{records{c, base, space}}, nil, c.Chunks()).Export(func(r filetree.Record, chunk []byte) error {
			return errors.Join(ctx.Err(), w.Write(archive.Item{Record: r, Chunk: chunk}))
		}); err != nil {
			return err
		}
		return w.Close()
	})
}

func (c conn) exportHeader(space string) (h archive.Header, err error) {
	if err := c.checkSpace(base, space); err != nil {
		return h, err
	}
	h.Space = space
	err = c.one(func(row Row) error { return row.Scan(&h.Items, &h.LastIno) }, `SELECT
		(SELECT count(*) FROM pieces WHERE layer = 0 AND space = ?1) + (SELECT count(*) FROM records WHERE layer = 0 AND space = ?1),
		coalesce((SELECT last FROM inos WHERE space = ?1), 0)`, space)
	return h, err
}

func (c conn) exportPiece(w *archive.Writer, space string, p fabric.Piece) error {
	piece := &archive.Piece{ID: p.ID, Name: p.Name, Modified: p.Modified, Cells: map[fabric.CellName]*fabric.Value{}}
	if err := applyAll(nil, fabric.CellNames(), func(name fabric.CellName) error {
		cell, err := c.wholeCell(base, fabric.CellRef{Space: space, Piece: p.ID, Name: name})
		if cell.Version > 0 {
			piece.Cells[name] = cell.Value
		}
		return err
	}); err != nil {
		return err
	}
	return w.Write(archive.Item{Piece: piece})
}
