package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// records is a space's file records in one layer.
type records struct {
	conn  *conn
	layer layerID
	space string
}

func (r records) Get(key []byte) (value []byte, err error) {
	err = r.conn.each(func(rows *sql.Rows) error { return rows.Scan(&value) },
		"SELECT value FROM records WHERE layer = ? AND space = ? AND key = ?", r.layer, r.space, key)
	return value, err
}

// Scan has no LIMIT, since SQLite plans a statement anew for each value of one.
func (r records) Scan(from, to []byte, limit int) (found []filetree.Record, err error) {
	err = r.conn.each(func(rows *sql.Rows) error {
		var record filetree.Record
		if err := rows.Scan(&record.Key, &record.Value); err != nil {
			return err
		}
		if found = append(found, record); len(found) == limit {
			return errEnough
		}
		return nil
	}, "SELECT key, value FROM records WHERE layer = ? AND space = ? AND key >= ? AND key < ? ORDER BY key", r.layer, r.space, from, to)
	return found, err
}

func (r records) Put(key, value []byte) error {
	return r.conn.run("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", r.layer, r.space, key, value)
}

func (r records) Delete(key []byte) error {
	return r.conn.run("DELETE FROM records WHERE layer = ? AND space = ? AND key = ?", r.layer, r.space, key)
}

func (r records) Expire(ino fabric.Ino, at time.Time) error {
	if at.IsZero() {
		return r.conn.run("DELETE FROM orphans WHERE layer = ? AND space = ? AND ino = ?", r.layer, r.space, int64(ino))
	}
	return r.conn.run("INSERT OR REPLACE INTO orphans VALUES (?, ?, ?, ?)", r.layer, r.space, int64(ino), at.UnixNano())
}

func (s *Store) tree(c *conn, layer layerID, space string) *filetree.Tree {
	var top filetree.Records
	if layer != base {
		top = records{c, layer, space}
	}
	return filetree.New(records{c, base, space}, top, chunks{c, s.chunks})
}

// ViewFiles implements fabric.Files.
func (s *Store) ViewFiles(ctx context.Context, space string, read func(fabric.FileView) error) (err error) {
	// A chunk's slot is used again once it is collected, which a slow read can outlast.
	const attempts = 3
	for range attempts {
		if err = s.read(ctx, func(c *conn) error { return read(s.tree(c, s.layer, space)) }); !errors.Is(err, errWrongBytes) {
			break
		}
	}
	return err
}

// applyFile numbers a new file after the change that makes it, which no other
// file in any space or layer can have.
func (t *transaction) applyFile(op fabric.FileOp) error {
	if err := t.conn.checkSpace(t.layer, t.commit.Space); err != nil {
		return err
	}
	var fresh fabric.Ino
	if _, makes := op.(fabric.MakeFile); makes {
		_, head, err := t.conn.feedBounds()
		if err != nil {
			return err
		}
		fresh = fabric.RootIno + 1 + fabric.Ino(head)
	}
	change, err := t.writer.store.tree(t.conn, t.layer, t.commit.Space).Apply(op, t.now, fresh)
	if err != nil {
		return err
	}
	return t.recordFiles(change)
}

func (t *transaction) recordFiles(change *fabric.FileChange) error {
	if len(change.Inodes) == 0 {
		return nil
	}
	t.writer.store.collector.expectGarbage()
	_, err := t.record(fabric.Change{Kind: fabric.FilesChanged, Files: change})
	return err
}

func (c *conn) checkSpace(layer layerID, space string) error {
	err := c.one(func(*sql.Rows) error { return nil }, "SELECT 1 FROM spaces WHERE name = ? AND layer IN (0, ?)", space, layer)
	if err != nil {
		return fmt.Errorf("space %s: %w", space, err)
	}
	return nil
}
