package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/archive"
)

// An import is staged in a layer that nobody can see, in transactions of bounded
// size, and moved to the base in one. If it is abandoned, the layer is collected.
const (
	importPrefix = hiddenPrefix + "import-"
	stageBytes   = 8 << 20
	stageItems   = 1024
)

type importer struct {
	space string
	layer LayerID
	// shift is added to the archive's inode numbers, and version given to its cells.
	shift   fabric.Ino
	version fabric.Seq
	by      fabric.Author
	// sent is the content that has been read.
	sent int64
}

// Import implements fabric.Archives.
func (s *Store) Import(ctx context.Context, space string, id fabric.OpID, from io.Reader, progress fabric.Progress) (err error) {
	r, header, err := archive.NewReader(from, progress)
	if err = cmp.Or(s.refuseLayer(), err); err != nil {
		return err
	}
	m, name := importer{space: space, by: fabric.AuthorIn(ctx)}, importPrefix+id.String()
	staging, _, err := s.openLayer(ctx, name, func(c conn) (err error) {
		if err = c.checkEmpty(space); err == nil {
			_, m.version, err = c.feedBounds()
		}
		if err == nil {
			m.shift, err = c.reserveInos(space, header.LastIno)
		}
		return cmp.Or(err, c.createLayer(name, ""))
	})
	if err != nil {
		return err
	}
	m.layer, m.version, m.shift = staging.layer, max(m.version, 1), m.shift-header.LastIno
	if err = s.stageAll(ctx, m, r); err == nil {
		err = s.write(ctx, func(c conn) error { return m.publish(c, id) })
	}
	if closed := staging.Close(); err == nil {
		return closed
	}
	cleanupCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	_ = s.DiscardLayer(cleanupCtx, name, true) // or else it is collected
	return err
}

func (s *Store) stageAll(ctx context.Context, m importer, r *archive.Reader) error {
	for more := true; more; {
		var batch []archive.Item
		for start := r.Offset(); more && len(batch) < stageItems && r.Offset()-start < stageBytes; {
			if item, err := r.Next(); err == nil {
				batch, m.sent = append(batch, item), m.sent+int64(len(item.Chunk))
			} else if more = false; !errors.Is(err, io.EOF) {
				return err
			}
		}
		if err := s.write(ctx, func(c conn) error { return m.stage(c, batch) }); err != nil {
			return err
		}
	}
	return nil
}

func (c conn) checkEmpty(space string) error {
	pieces, err := Column[int64](c, "SELECT 1 FROM pieces WHERE layer = 0 AND space = ? LIMIT 1", space)
	if err != nil {
		return err
	}
	files, err := c.tree(base, space).List(fabric.RootIno, 0, 1)
	if err == nil && len(pieces)+len(files) > 0 {
		return fmt.Errorf("space %s %w, and has pieces or files; import under another name, or into another store", space, fabric.ErrExists)
	}
	return err
}

func (m importer) stage(c conn, batch []archive.Item) error {
	c.Lock()
	if err := cmp.Or(c.CheckRoom(), c.touchLayer(m.layer, time.Now(), ""), c.refuseUpload(part{base, m.space}, m.sent)); err != nil {
		return err
	}
	var files []filetree.Exported
	if err := applyAll(nil, batch, func(item archive.Item) error {
		if item.Piece == nil {
			files = append(files, filetree.Exported{Record: item.Record, Chunk: item.Chunk})
			return nil
		}
		return m.stagePiece(c, item.Piece)
	}); err != nil {
		return err
	}
	return filetree.New(records{c, m.layer, m.space}, nil, c.Chunks()).Import(files, m.shift)
}

func (m importer) stagePiece(c conn, p *archive.Piece) error {
	about := fabric.Describe(p.Cells[fabric.Result])
	err := c.Run("INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)",
		m.layer, string(p.ID), m.space, p.Name, about.Title, about.Summary, fabric.PatternOf(p.Cells[fabric.Source]), p.Modified.UnixNano())
	for name, value := range p.Cells {
		if err == nil {
			err = c.snapshot(m.layer, fabric.Cell{Ref: fabric.CellRef{Piece: p.ID, Name: name}, Version: m.version, Value: value})
		}
	}
	return err
}

// count reads what has been staged only if there is a quota.
func (m importer) count(t *transaction) error {
	quota, err := t.meter(m.space)
	if err != nil || quota.key == nil {
		return err
	}
	files, err := filetree.New(records{t.conn, m.layer, m.space}, nil, nil).Count()
	pieces, failure := t.conn.countPieces(m.layer, m.space)
	return cmp.Or(err, failure, t.grow(files.Plus(pieces)))
}

func (m importer) publish(c conn, id fabric.OpID) error {
	c.Lock(namesLock(m.space), filesLock(m.space))
	t := transaction{conn: c, now: time.Now(), commit: fabric.Commit{ID: id, Space: m.space, By: m.by}}
	if err := cmp.Or(c.touchLayer(m.layer, t.now, ""), c.checkEmpty(m.space)); err != nil {
		return err
	}
	twins, err := Column[string](c, "SELECT space FROM pieces WHERE layer = 0 AND id IN (SELECT id FROM pieces WHERE layer = ?) LIMIT 1", m.layer)
	if err != nil {
		return err
	} else if len(twins) > 0 {
		return fmt.Errorf("a piece of the archive %w in space %s; pieces keep their IDs, so a store can hold them once", fabric.ErrExists, twins[0])
	}
	tree := c.tree(base, m.space)
	root, err := tree.AdoptRoot(records{c, m.layer, m.space})
	if err := applyAll(cmp.Or(err, m.count(&t)), []string{"pieces", "cells", "snapshots", "records"}, func(table string) error {
		return c.Run("UPDATE "+table+" SET layer = 0 WHERE layer = ?", m.layer)
	}); err != nil {
		return err
	}
	space := fabric.NewSpace(m.space)
	if err := cmp.Or(c.Run("INSERT INTO spaces VALUES (0, ?, ?) ON CONFLICT DO NOTHING", space.Name, space.DID), c.Run("DELETE FROM layers WHERE id = ?", m.layer)); err != nil {
		return err
	}
	// Even for a space that was there, this has the mounts list it anew.
	if err := cmp.Or(t.recordPiece(fabric.SpaceCreated, "", ""), t.recordFiles(root, tree)); err != nil {
		return err
	}
	return t.finish()
}
