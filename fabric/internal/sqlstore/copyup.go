package sqlstore

import (
	"errors"

	"github.com/fabricfs/fabricfs/fabric"
)

// LayerID is the layer column of a row. A layer has its own copy of each piece
// that it has changed and, under its negative, the piece as it was then. One
// that it has deleted has only the second. The extents that its files had are
// under the negative too.
type LayerID int64

const base LayerID = 0

func (l LayerID) origin() LayerID { return -l }

// holder returns whose rows a layer shows for a piece: its own or the base's.
func (c conn) holder(layer LayerID, id fabric.PieceID) (holder LayerID, err error) {
	if layer != base {
		err = c.Each(func(Row) error { holder = layer; return nil },
			"SELECT 1 FROM pieces WHERE layer IN (?, ?) AND id = ?", layer, layer.origin(), string(id))
	}
	return holder, err
}

// copyUp makes a piece the layer's own. Its cells keep their versions, so that
// an edit that was planned on the base's still applies.
func (t *transaction) copyUp(id fabric.PieceID) error {
	if holder, err := t.conn.holder(t.layer, id); err != nil || holder == t.layer {
		return err
	}
	piece, err := t.conn.piece(t.layer, fabric.PieceKey{Space: t.commit.Space, ID: id})
	copies := []LayerID{t.layer, t.layer.origin()}
	err = applyAll(err, fabric.CellNames(), func(name fabric.CellName) error {
		cell, err := t.conn.visibleCell(t.layer, fabric.CellRef{Space: t.commit.Space, Piece: id, Name: name})
		if err != nil || cell.Version == 0 {
			return err
		}
		return applyAll(nil, copies, func(to LayerID) error { return t.conn.snapshot(to, cell) })
	})
	return applyAll(err, copies, func(to LayerID) error {
		return t.conn.Run("INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, (SELECT max(seq) FROM changes))",
			to, string(id), t.commit.Space, piece.Name, piece.Title, piece.Summary, piece.Pattern, piece.Modified.UnixNano())
	})
}

// shows reports whether a change belongs in a layer's feed. One to the base does
// unless it is to a piece that the layer had copied up before.
func (c conn) shows(layer, of LayerID, change fabric.Change) (bool, error) {
	switch {
	case layer == everyLayer:
		return true, nil
	case c.pinned(layer):
		return of == layer, nil
	case of != base || layer == base || change.Piece == "":
		return of == layer || of == base, nil
	}
	err := c.one(func(Row) error { return nil }, "SELECT 1 FROM pieces WHERE layer = ? AND id = ? AND copied_at < ?",
		layer.origin(), string(change.Piece), int64(change.Seq))
	if errors.Is(err, fabric.ErrNotFound) {
		return true, nil
	}
	return false, err
}
