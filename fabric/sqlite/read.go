package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Spaces implements fabric.Backend.
func (s *Store) Spaces(ctx context.Context) (spaces []fabric.Space, err error) {
	err = s.read(ctx, func(c *conn) error {
		return c.each(func(rows *sql.Rows) error {
			var space fabric.Space
			err := rows.Scan(&space.Name, &space.DID)
			spaces = append(spaces, space)
			return err
		}, "SELECT name, did FROM spaces ORDER BY name")
	})
	return spaces, err
}

const selectPieces = "SELECT id, name, title, summary, pattern, modified FROM pieces WHERE space = ? "

func scanPiece(rows *sql.Rows, p *fabric.Piece) error {
	var modified int64
	err := rows.Scan(&p.ID, &p.Name, &p.Title, &p.Summary, &p.Pattern, &modified)
	p.Modified = time.Unix(0, modified)
	return err
}

// Pieces implements fabric.Backend.
func (s *Store) Pieces(ctx context.Context, space string) (pieces []fabric.Piece, err error) {
	err = s.read(ctx, func(c *conn) error {
		return c.each(func(rows *sql.Rows) error {
			pieces = append(pieces, fabric.Piece{})
			return scanPiece(rows, &pieces[len(pieces)-1])
		}, selectPieces+"ORDER BY name", space)
	})
	return pieces, err
}

// Piece implements fabric.Backend.
func (s *Store) Piece(ctx context.Context, key fabric.PieceKey) (piece fabric.Piece, err error) {
	err = s.read(ctx, func(c *conn) (err error) {
		piece, err = c.piece(key)
		return err
	})
	return piece, err
}

func (c *conn) piece(key fabric.PieceKey) (piece fabric.Piece, err error) {
	column, wanted := "id", string(key.ID)
	if key.ID == "" {
		column, wanted = "name", key.Name
	}
	err = c.one(func(rows *sql.Rows) error { return scanPiece(rows, &piece) },
		selectPieces+"AND "+column+" = ?", key.Space, wanted)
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

func (c *conn) cellHead(ref fabric.CellRef) (h cellHead, err error) {
	err = c.one(func(rows *sql.Rows) error { return rows.Scan(&h.version, &h.snapshotSeq, &h.logWeight) },
		`SELECT ifnull(version, 0), ifnull(snapshot_seq, 0), ifnull(log_weight, 0)
		 FROM pieces LEFT JOIN cells ON piece = id AND cells.name = ? WHERE id = ? AND space = ?`,
		string(ref.Name), string(ref.Piece), ref.Space)
	if errors.Is(err, fabric.ErrNotFound) {
		err = fmt.Errorf("piece %s/%s %w", ref.Space, ref.Piece, err)
	}
	return h, err
}

// Cell implements fabric.Backend.
func (s *Store) Cell(ctx context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	var (
		head        cellHead
		text, times []byte
		log         []fabric.Change
	)
	err := s.read(ctx, func(c *conn) (err error) {
		if head, err = c.cellHead(ref); err != nil {
			return err
		}
		err = c.each(func(rows *sql.Rows) error { return rows.Scan(&text, &times) },
			"SELECT json, times FROM snapshots WHERE piece = ? AND name = ?", string(ref.Piece), string(ref.Name))
		if err == nil {
			log, err = c.changesBetween(head.snapshotSeq, head.version)
		}
		return err
	})
	if err != nil {
		return fabric.Cell{}, err
	}
	cell := fabric.Cell{Ref: ref, Version: head.snapshotSeq, Value: fabric.NewObject()}
	if head.snapshotSeq > 0 {
		cell.Value, err = fabric.UnmarshalSnapshot(text, times)
	}
	for i := 0; i < len(log) && err == nil; i++ {
		cell, err = cell.Advance(log[i])
	}
	if err != nil {
		// Not wrapped: the cause is about stored data, not the caller's input.
		return fabric.Cell{}, fmt.Errorf("cell %s of piece %s is damaged: %s", ref.Name, ref.Piece, err.Error())
	}
	return cell, nil
}

// changesBetween returns the changes that lead from one version of a cell to a
// later one, or ErrCompacted.
func (c *conn) changesBetween(from, to fabric.Seq) ([]fabric.Change, error) {
	var chain []fabric.Change
	for to > from {
		var change fabric.Change
		err := c.one(func(rows *sql.Rows) (err error) {
			change, _, err = scanChange(rows)
			return err
		}, selectChanges+"WHERE seq = ?", int64(to))
		if errors.Is(err, fabric.ErrNotFound) || (err == nil && change.Kind != fabric.CellChanged) {
			return nil, fabric.ErrCompacted
		} else if err != nil {
			return nil, err
		}
		chain, to = append(chain, change), change.Previous
	}
	if to != from {
		return nil, fabric.ErrCompacted
	}
	slices.Reverse(chain)
	return chain, nil
}
