package sqlstore

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
)

func (t *transaction) createSpace() error {
	if err := t.conn.checkSpace(t.layer, t.commit.Space); !errors.Is(err, fabric.ErrNotFound) {
		return err
	}
	space := fabric.NewSpace(t.commit.Space)
	if err := t.conn.Run("INSERT INTO spaces VALUES (?, ?, ?)", t.layer, space.Name, space.DID); err != nil {
		return err
	}
	return t.recordPiece(fabric.SpaceCreated, "", "")
}

func (t *transaction) createPiece(p fabric.NewPiece) error {
	space := t.commit.Space
	if err := cmp.Or(t.conn.checkSpace(t.layer, space), t.checkName(p.Name, "")); err != nil {
		return err
	}
	about := fabric.Describe(p.Result)
	switch holder, err := t.conn.spaceOf(t.layer, space, p.ID); {
	case err != nil:
		return err
	case holder != "":
		return fmt.Errorf("piece %s/%s %w", space, p.Name, fabric.ErrExists)
	}
	err := t.conn.Run("INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)",
		t.layer, string(p.ID), space, p.Name, about.Title, about.Summary, fabric.PatternOf(p.Source), t.now.UnixNano())
	if err := cmp.Or(err, t.recordPiece(fabric.PieceCreated, p.ID, p.Name)); err != nil {
		return err
	}
	cells := map[fabric.CellName]*fabric.Value{fabric.Input: p.Input, fabric.Result: p.Result}
	if p.Source != nil {
		cells[fabric.Source] = p.Source
	}
	if p.Labels != nil {
		cells[fabric.Labels] = p.Labels
	}
	for name, value := range cells {
		whole := []fabric.Patch{{Op: fabric.Set, Value: cmp.Or(value, fabric.NewObject())}}
		if value, _, err = fabric.NewObject().Apply(whole, t.now); err != nil {
			return err
		}
		cell := fabric.Cell{Ref: fabric.CellRef{Space: space, Piece: p.ID, Name: name}, Version: t.last, Value: value}
		if err := cmp.Or(t.conn.snapshot(t.layer, cell), t.grow(fabric.CellUsage(value))); err != nil {
			return err
		}
	}
	return t.grow(fabric.Usage{Inodes: 1})
}

// spaceOf returns the space in which a layer shows a piece, or nothing. Of its snapshots, it asks one space's.
func (c conn) spaceOf(layer LayerID, space string, id fabric.PieceID) (string, error) {
	holder, err := c.holder(layer, id)
	if err != nil {
		return "", err
	} else if c.inSnapshot(layer, holder) {
		if _, err := c.snapshotPiece(fabric.PieceKey{Space: space, ID: id}); !errors.Is(err, fabric.ErrNotFound) {
			return space, err
		}
		return "", nil
	}
	spaces, err := Column[string](c, "SELECT space FROM pieces WHERE layer = ? AND id = ?", holder, string(id))
	return append(spaces, "")[0], err
}

// checkName fails if a piece other than the one given has the name.
func (t *transaction) checkName(name string, owner fabric.PieceID) error {
	switch holder, err := t.conn.piece(t.layer, fabric.PieceKey{Space: t.commit.Space, Name: name}); {
	case errors.Is(err, fabric.ErrNotFound):
		return nil
	case err != nil || holder.ID == owner:
		return err
	}
	return fmt.Errorf("piece %s/%s %w", t.commit.Space, name, fabric.ErrExists)
}

func (t *transaction) renamePiece(to fabric.PieceName) error {
	if err := t.checkName(to.Name, to.ID); err != nil {
		return err
	}
	return t.updatePiece(to.ID, func(p *fabric.Piece) { p.Name = to.Name })
}

// ownPiece returns a piece that is about to change.
func (t *transaction) ownPiece(id fabric.PieceID) (fabric.Piece, error) {
	p, err := t.conn.piece(t.layer, fabric.PieceKey{Space: t.commit.Space, ID: id})
	if err != nil {
		return p, err
	}
	return p, t.copyUp(id)
}

func (t *transaction) updatePiece(id fabric.PieceID, update func(*fabric.Piece)) error {
	p, err := t.ownPiece(id)
	if err != nil {
		return err
	}
	formerly := p.Name
	update(&p)
	err = t.conn.Run("UPDATE pieces SET name = ?, title = ?, summary = ?, pattern = ?, modified = ? WHERE layer = ? AND id = ?",
		p.Name, p.Title, p.Summary, p.Pattern, t.now.UnixNano(), t.layer, string(id))
	if err != nil {
		return err
	}
	return t.recordPiece(fabric.PieceChanged, id, p.Name, formerly)
}

func (t *transaction) deletePiece(id fabric.PieceID) error {
	p, err := t.ownPiece(id)
	if err == nil {
		err = t.uncountPiece(id)
	}
	err = applyAll(err, []string{
		"DELETE FROM snapshots WHERE layer = ? AND piece = ?",
		"DELETE FROM cells WHERE layer = ? AND piece = ?",
		"DELETE FROM pieces WHERE layer = ? AND id = ?",
	}, func(statement string) error { return t.conn.Run(statement, t.layer, string(id)) })
	if err != nil {
		return err
	}
	return t.recordPiece(fabric.PieceDeleted, id, p.Name)
}

// uncountPiece reads its cells only if there is a quota.
func (t *transaction) uncountPiece(id fabric.PieceID) error {
	m, err := t.meter(t.commit.Space)
	if err != nil || m.key == nil {
		return err
	}
	held, err := t.conn.pieceUsage(t.layer, t.commit.Space, id)
	return cmp.Or(err, t.grow(fabric.Usage{}.Minus(held)))
}
