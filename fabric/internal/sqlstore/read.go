package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Spaces implements fabric.Backend.
func (s *Store) Spaces(ctx context.Context) (spaces []fabric.Space, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		spaces, err = c.spaces(s.layer)
		return err
	})
	return spaces, err
}

func (c conn) spaces(layer LayerID) (spaces []fabric.Space, err error) {
	err = c.Each(func(rows Row) error {
		var space fabric.Space
		err := rows.Scan(&space.Name, &space.DID)
		spaces = append(spaces, space)
		return err
	}, "SELECT DISTINCT name, did FROM spaces WHERE layer IN (?, ?) ORDER BY name", c.below(layer), layer)
	if c.pinned(layer) {
		spaces = c.under.withSpaces(spaces)
	}
	return spaces, err
}

// selectPieces has a layer's own pieces, and those of the base that it has not copied up.
const selectPieces = `SELECT id, name, title, summary, pattern, modified FROM pieces AS p WHERE space = ?3 AND layer IN (0, ?1)
	AND (layer = ?1 OR NOT EXISTS (SELECT 1 FROM pieces WHERE layer = ?2 AND id = p.id)) `

func scanPiece(rows Row, p *fabric.Piece) error {
	var modified int64
	err := rows.Scan(&p.ID, &p.Name, &p.Title, &p.Summary, &p.Pattern, &modified)
	p.Modified = time.Unix(0, modified)
	return err
}

// Pieces implements fabric.Backend.
func (s *Store) Pieces(ctx context.Context, space string) (pieces []fabric.Piece, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		pieces, err = c.pieces(s.layer, space)
		return err
	})
	return pieces, err
}

func (c conn) pieces(layer LayerID, space string) (pieces []fabric.Piece, err error) {
	if c.pinned(layer) {
		return c.pinnedPieces(layer, space)
	}
	err = c.Each(func(rows Row) error {
		pieces = append(pieces, fabric.Piece{})
		return scanPiece(rows, &pieces[len(pieces)-1])
	}, selectPieces+"ORDER BY name, layer DESC", layer, layer.origin(), space)
	// A layer's piece hides one that the base has given the same name since.
	return slices.CompactFunc(pieces, func(a, b fabric.Piece) bool { return a.Name == b.Name }), err
}

// Piece implements fabric.Backend.
func (s *Store) Piece(ctx context.Context, key fabric.PieceKey) (piece fabric.Piece, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		piece, err = c.piece(s.layer, key)
		return err
	})
	return piece, err
}

func (c conn) piece(layer LayerID, key fabric.PieceKey) (piece fabric.Piece, err error) {
	by, wanted := "id", string(key.ID)
	if key.ID == "" {
		by, wanted = "name", key.Name
	}
	if c.pinned(layer) {
		piece, err = c.pinnedPiece(layer, key, by, wanted)
	} else {
		err = c.one(func(rows Row) error { return scanPiece(rows, &piece) },
			selectPieces+"AND "+by+" = ?4 ORDER BY layer", layer, layer.origin(), key.Space, wanted)
	}
	if errors.Is(err, fabric.ErrNotFound) {
		err = fmt.Errorf("piece %s/%s %w", key.Space, wanted, err)
	}
	return piece, err
}

// cellHead is a cell's row. A cell never written has none, and reads as zeros.
type cellHead struct {
	version, snapshotSeq fabric.Seq
	logWeight            int
}

func (c conn) cellHead(holder LayerID, ref fabric.CellRef) (h cellHead, err error) {
	err = c.one(func(rows Row) error { return rows.Scan(&h.version, &h.snapshotSeq, &h.logWeight) },
		`SELECT coalesce(version, 0), coalesce(snapshot_seq, 0), coalesce(log_weight, 0)
		 FROM pieces LEFT JOIN cells ON cells.layer = pieces.layer AND piece = id AND cells.name = ?
		 WHERE pieces.layer = ? AND id = ? AND space = ?`,
		string(ref.Name), holder, string(ref.Piece), ref.Space)
	if errors.Is(err, fabric.ErrNotFound) {
		err = fmt.Errorf("piece %s/%s %w", ref.Space, ref.Piece, err)
	}
	return h, err
}

// storedCell is a cell's rows, which are decoded outside the transaction.
type storedCell struct {
	ref         fabric.CellRef
	head        cellHead
	text, times []byte
	log         []fabric.Change
	// value is set instead, for a cell of a snapshot.
	value *fabric.Value
}

func (c conn) cell(holder LayerID, ref fabric.CellRef) (s storedCell, err error) {
	s.ref = ref
	s.head, err = c.cellHead(holder, ref)
	if err != nil {
		return s, err
	}
	err = c.Each(func(rows Row) error { return rows.Scan(&s.text, &s.times) },
		"SELECT json, times FROM snapshots WHERE layer = ? AND piece = ? AND name = ?", holder, string(ref.Piece), string(ref.Name))
	if err == nil {
		s.log, err = c.changesBetween(s.head.snapshotSeq, s.head.version)
	}
	return s, err
}

func (s storedCell) decode() (cell fabric.Cell, err error) {
	if s.value != nil {
		return fabric.Cell{Ref: s.ref, Version: s.head.version, Value: s.value}, nil
	}
	cell = fabric.Cell{Ref: s.ref, Version: s.head.snapshotSeq, Value: fabric.NewObject()}
	if s.head.snapshotSeq > 0 {
		cell.Value, err = fabric.UnmarshalSnapshot(s.text, s.times)
	}
	for i := 0; i < len(s.log) && err == nil; i++ {
		cell, err = cell.Advance(s.log[i])
	}
	if err != nil {
		// Not wrapped: the cause is about stored data, not the caller's input.
		return fabric.Cell{}, fmt.Errorf("cell %s of piece %s is damaged: %s", s.ref.Name, s.ref.Piece, err.Error())
	}
	return cell, nil
}

func (c conn) wholeCell(holder LayerID, ref fabric.CellRef) (fabric.Cell, error) {
	stored, err := c.cell(holder, ref)
	if err != nil {
		return fabric.Cell{}, err
	}
	return stored.decode()
}

// visibleRows is cell for one as a layer shows it.
func (c conn) visibleRows(layer LayerID, ref fabric.CellRef) (storedCell, error) {
	holder, err := c.holder(layer, ref.Piece)
	if err != nil {
		return storedCell{}, err
	} else if c.inSnapshot(layer, holder) {
		return c.snapshotCell(ref)
	}
	return c.cell(holder, ref)
}

func (c conn) visibleCell(layer LayerID, ref fabric.CellRef) (fabric.Cell, error) {
	stored, err := c.visibleRows(layer, ref)
	if err != nil {
		return fabric.Cell{}, err
	}
	return stored.decode()
}

func (c conn) visibleHead(layer, holder LayerID, ref fabric.CellRef) (cellHead, error) {
	if c.inSnapshot(layer, holder) {
		piece, err := c.snapshotPiece(fabric.PieceKey{Space: ref.Space, ID: ref.Piece})
		return snapshotHead(piece, ref.Name), err
	}
	return c.cellHead(holder, ref)
}

// Cell implements fabric.Backend.
func (s *Store) Cell(ctx context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	var stored storedCell
	err := s.read(ctx, func(c conn) (err error) {
		stored, err = c.visibleRows(s.layer, ref)
		return err
	})
	if err != nil {
		return fabric.Cell{}, err
	}
	return stored.decode()
}

// changesBetween returns the changes that lead from one version of a cell to a
// later one, or ErrCompacted.
func (c conn) changesBetween(from, to fabric.Seq) (chain []fabric.Change, err error) {
	if from == to {
		return nil, nil
	}
	rows, err := c.logged(`WITH RECURSIVE chain (at) AS (
			SELECT CAST(?2 AS BIGINT) UNION ALL SELECT previous FROM changes JOIN chain ON seq = at WHERE previous > ?1
		) SELECT `+changeColumns+` FROM chain CROSS JOIN changes WHERE seq = at`, int64(from), int64(to))
	if err != nil {
		return nil, err
	}
	slices.SortFunc(rows, func(a, b logged) int { return cmp.Compare(a.Seq, b.Seq) })
	for _, row := range rows {
		if row.Kind == fabric.CellChanged && row.Previous == from {
			chain, from = append(chain, row.Change), row.Seq
		}
	}
	if from != to {
		return nil, fabric.ErrCompacted
	}
	return chain, nil
}

// Versions implements fabric.Versions.
func (s *Store) Versions(ctx context.Context, refs []fabric.CellRef) ([]fabric.Seq, error) {
	versions := make([]fabric.Seq, len(refs))
	return versions, s.read(ctx, func(c conn) error {
		for i, ref := range refs {
			holder, err := c.holder(s.layer, ref.Piece)
			if err != nil {
				return err
			}
			head, err := c.visibleHead(s.layer, holder, ref)
			versions[i] = head.version
			if err != nil && !errors.Is(err, fabric.ErrNotFound) {
				return err
			}
		}
		return nil
	})
}
