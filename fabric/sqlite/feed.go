package sqlite

import (
	"context"
	"database/sql"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

const (
	// A batch of the feed ends with the commit that passes either limit.
	batchChanges = 512
	batchBytes   = 8 << 20
)

const selectChanges = "SELECT seq, op, time, kind, space, piece, name, previous, layer, patches FROM changes "

func scanChange(rows *sql.Rows) (c fabric.Change, layer layerID, size int, err error) {
	var (
		op, patches sql.RawBytes
		at          int64
	)
	if err := rows.Scan(&c.Seq, &op, &at, &c.Kind, &c.Space, &c.Piece, &c.Name, &c.Previous, &layer, &patches); err != nil {
		return c, base, 0, err
	}
	copy(c.Op[:], op)
	c.Time = time.Unix(0, at)
	switch c.Kind {
	case fabric.CellChanged:
		c.Cell, c.Name = fabric.CellName(c.Name), ""
		c.Patches, err = fabric.UnmarshalPatches(patches)
	case fabric.FilesChanged:
		c.Files, err = filetree.UnmarshalChange(patches)
	default:
	}
	return c, layer, len(patches), err
}

// Head implements fabric.Backend.
func (s *Store) Head(ctx context.Context) (head fabric.Seq, err error) {
	err = s.read(ctx, func(c *conn) (err error) {
		_, head, err = c.feedBounds()
		return err
	})
	return head, err
}

func (c *conn) feedBounds() (floor, head fabric.Seq, err error) {
	err = c.one(func(rows *sql.Rows) error { return rows.Scan(&floor, &head) },
		"SELECT floor, (SELECT ifnull(max(seq), 0) FROM changes) FROM feed")
	return floor, head, err
}

// Changes implements fabric.Backend.
func (s *Store) Changes(ctx context.Context, after fabric.Seq) (changes []fabric.Change, err error) {
	for {
		rung, poll := s.wake.next()
		err = s.read(ctx, func(c *conn) (err error) {
			changes, err = c.changesAfter(s.layer, after)
			return err
		})
		if err != nil || len(changes) > 0 {
			return changes, err
		}
		select {
		case <-time.After(poll):
		case <-rung:
		case <-s.closing:
			return nil, errClosed()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c *conn) changesAfter(layer layerID, after fabric.Seq) (changes []fabric.Change, err error) {
	switch floor, head, err := c.feedBounds(); {
	case err != nil || after == head:
		return nil, err
	case after < floor || after > head:
		return nil, fabric.ErrCompacted
	}
	bytes := 0
	err = c.each(func(rows *sql.Rows) error {
		change, of, size, err := scanChange(rows)
		if (len(changes) >= batchChanges || bytes >= batchBytes) && change.Op != changes[len(changes)-1].Op {
			return errEnough
		}
		var shown bool
		if err == nil {
			shown, err = c.shows(layer, of, change)
		}
		if !shown {
			change = fabric.Change{Kind: fabric.Hidden, Seq: change.Seq, Op: change.Op}
		}
		changes, bytes = append(changes, change), bytes+size
		return err
	}, selectChanges+"WHERE seq > ? ORDER BY seq", int64(after))
	return changes, err
}
