package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"strconv"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// records is a space's file records in one layer.
type records struct {
	conn  conn
	layer LayerID
	space string
}

func (r records) Get(key []byte) (value []byte, err error) {
	err = r.conn.Each(func(rows Row) error { return rows.Scan(&value) },
		"SELECT value FROM records WHERE layer = ? AND space = ? AND key = ?", r.layer, r.space, key)
	return value, err
}

// Prefetch implements filetree.Prefetcher. The subquery gives a row for an absent key too.
func (r records) Prefetch(key []byte, found func(value []byte)) error {
	return r.conn.Queue(func(row Row) error {
		var value []byte
		err := row.Scan(&value)
		if err == nil {
			found(value)
		}
		return err
	}, "SELECT (SELECT value FROM records WHERE layer = ? AND space = ? AND key = ?)", r.layer, r.space, key)
}

// Scan rounds its LIMIT up, since each value of one is a statement to prepare.
func (r records) Scan(from, to []byte, limit int) (found []filetree.Record, err error) {
	err = r.conn.Each(func(rows Row) error {
		found = append(found, filetree.Record{})
		return rows.Scan(&found[len(found)-1].Key, &found[len(found)-1].Value)
	}, "SELECT key, value FROM records WHERE layer = ? AND space = ? AND key >= ? AND key < ? ORDER BY key LIMIT "+
		strconv.Itoa(1<<bits.Len(uint(limit-1))), r.layer, r.space, from, to)
	return found[:min(len(found), limit)], err
}

func (r records) Put(key, value []byte) error {
	return r.conn.Run("INSERT INTO records VALUES (?1, ?2, ?3, ?4) ON CONFLICT (layer, space, key) DO UPDATE SET value = ?4", r.layer, r.space, key, value)
}

func (r records) Delete(key []byte) error {
	return r.conn.Run("DELETE FROM records WHERE layer = ? AND space = ? AND key = ?", r.layer, r.space, key)
}

func (r records) Expire(ino fabric.Ino, at time.Time) error {
	if at.IsZero() {
		return r.conn.Run("DELETE FROM orphans WHERE layer = ? AND space = ? AND ino = ?", r.layer, r.space, int64(ino))
	}
	return r.conn.Run("INSERT INTO orphans VALUES (?1, ?2, ?3, ?4) ON CONFLICT (layer, space, ino) DO UPDATE SET until = ?4",
		r.layer, r.space, int64(ino), at.UnixNano())
}

func (c conn) tree(layer LayerID, space string) *filetree.Tree {
	var bottom, top filetree.Records = records{c, base, space}, nil
	if layer != base {
		top = records{c, layer, space}
	}
	if c.pinned(layer) {
		g := c.graph()
		return filetree.New(g.Records(g.Root(c.under.roots[space])), top, c.Chunks())
	}
	tree := filetree.New(bottom, top, c.Chunks())
	if layer != base {
		tree.KeepOrigins(records{c, layer.origin(), space})
	}
	return tree
}

// ViewFiles implements fabric.Files.
func (s *Store) ViewFiles(ctx context.Context, space string, read func(fabric.FileView) error) error {
	root, isFixed := s.under.fixedRoot(space)
	if !isFixed {
		return s.read(ctx, func(c conn) error { return read(fileView{c.tree(s.layer, space).Cached(), c, s.layer, space}) })
	}
	err := s.fetching(ctx, func() error {
		return s.content(ctx).transact(s.engine.Read, func(c conn) error {
			g := c.graph()
			return read(fileView{filetree.New(g.Records(g.Root(root)), nil, c.Chunks()).Cached(), c, s.layer, space})
		})
	})
	if root != s.under.lowers[space] && s.remote == nil && (errors.Is(err, fabric.ErrPartial) || errors.Is(err, ErrMissingChunk)) {
		return fmt.Errorf("%w: a workspace has replaced these files since the layer was opened; open it again", fabric.ErrStale)
	}
	return err
}

// reserveInos gives the last of some new inode numbers. The base and the layers share them. A space's
// first numbers follow the feed's jumps, since its row may be among the commits that a failover has lost.
const reserveInos = "INSERT INTO inos VALUES (?1, ?2 + (SELECT coalesce(max(floor), 0) >> 32 << 32 FROM feed)) " +
	"ON CONFLICT (space) DO UPDATE SET last = inos.last + ?3 RETURNING last"

func (c conn) reserveInos(space string, count fabric.Ino) (last fabric.Ino, err error) {
	err = c.one(func(row Row) error { return row.Scan(&last) }, reserveInos, space, int64(fabric.RootIno+count), int64(count))
	return last, err
}

// applyFile goes by the database's clock, which also says when an orphan has expired.
// What it is sure to need is asked for in the same round trip.
func (t *transaction) applyFile(op fabric.FileOp) error {
	var fresh fabric.Ino
	space := t.commit.Space
	err := t.conn.under.refuseFiles(space)
	if made, makes := op.(fabric.MakeFile); err == nil && makes && made.At.Dir == fabric.RootIno { // any other file shows that the space exists
		err = t.conn.checkSpace(t.layer, space)
	}
	if err == nil && fabric.MakesFile(op) {
		err = t.conn.Queue(func(row Row) error { return row.Scan(&fresh) }, reserveInos, space, int64(fabric.RootIno+1), int64(1))
	}
	if err != nil {
		return err
	}
	tree := t.conn.tree(t.layer, space).Cached()
	tree.PrefetchFor(op)
	if t.now, err = t.conn.Now(); err != nil {
		return err
	}
	change, err := tree.Apply(op, t.now, fresh)
	if err != nil {
		return err
	}
	return t.recordFiles(change, tree)
}

// recordFiles takes the tree that has made the change.
func (t *transaction) recordFiles(change *fabric.FileChange, tree *filetree.Tree) error {
	err := t.grow(tree.Growth())
	if err == nil && len(change.Inodes) > 0 {
		_, err = t.record(fabric.Change{Kind: fabric.FilesChanged, Files: change}, tree.Events()...)
	}
	return err
}

func (c conn) checkSpace(layer LayerID, space string) error {
	if c.pinned(layer) && c.under.has(space) {
		return nil
	}
	err := c.one(func(Row) error { return nil }, "SELECT 1 FROM spaces WHERE name = ? AND layer IN (?, ?)", space, c.below(layer), layer)
	if err != nil {
		return fmt.Errorf("space %s: %w", space, err)
	}
	return nil
}
