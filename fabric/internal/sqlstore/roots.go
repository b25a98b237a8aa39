package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// The table space_roots has each space's last root, with the feed's position then.
// The next is made from that and the changes since, so a commit does nothing for
// snapshots. The changes that compaction drops are summed up in the row's backlog.
//
// Such a root holds its chunks like any other. If nothing else needs it, the leader
// therefore keeps it current, and in time drops it.

const (
	refreshEvery = 10 * time.Second
	rootLifetime = 24 * time.Hour
	// maxBacklog is the size past which the next snapshot reads the whole space instead.
	maxBacklog = 2 << 20
	// fewChanges can be caught up with while all writers wait.
	fewChanges = 64
)

type rootRow struct {
	space    string
	root     []byte
	position fabric.Seq
	backlog  []byte
}

func (c conn) rootRows(condition string, args ...any) (rows []rootRow, err error) {
	err = c.Each(func(row Row) error {
		rows = append(rows, rootRow{})
		r := &rows[len(rows)-1]
		return row.Scan(&r.space, &r.root, &r.position, &r.backlog)
	}, "SELECT space, root, position, backlog FROM space_roots WHERE "+condition, args...)
	return rows, err
}

// current is a space's root as of a position.
type current struct {
	merkle.Root
	space    string
	position fabric.Seq
}

// liveRoot returns that of a space in the base.
func (c conn) liveRoot(g *merkle.Graph, space string) (now current, err error) {
	c.under = nil
	floor, head, err := c.feedBounds()
	rows, failure := c.rootRows("space = ? AND position >= ? AND position <= ?", space, int64(floor), int64(head))
	if err = cmp.Or(err, failure); err != nil {
		return now, err
	}
	since, changed := floor, &backlog{unknown: true}
	if len(rows) > 0 {
		since, changed = rows[0].position, decodeBacklog(rows[0].backlog)
		err = c.readBacklogs(func(string, fabric.Seq) *backlog { return changed }, since, head, "AND space = ?", space)
	}
	// A commit that is still to come may have a position before the head.
	gaps, failure := c.gaps(since, head)
	if err = cmp.Or(err, failure); err != nil {
		return now, err
	}
	now = current{merkle.Empty(), space, slices.Min(append(gaps, head+1)) - 1}
	files, ids := (*fabric.FileChange)(nil), slices.Collect(maps.Keys(changed.pieces))
	if changed.unknown {
		ids, err = Column[fabric.PieceID](c, "SELECT id FROM pieces WHERE layer = 0 AND space = ?", space)
	} else {
		now.Root, files = g.Root(hashOf(rows[0].root)), changed.files()
	}
	pieces := map[fabric.PieceID]merkle.Piece{}
	err = applyAll(err, ids, func(id fabric.PieceID) error {
		state, err := c.state(base, space, id)
		if err == nil {
			pieces[id] = g.PutPiece(id, state)
		}
		return cmp.Or(err, g.Err())
	})
	if err != nil {
		return now, err
	}
	now.Root = g.WithFiles(g.WithPieces(now.Root, pieces), c.tree(base, space), files)
	return now, g.Err()
}

// saveRoot needs its objects to be stored. Used says that someone has asked for it.
func (c conn) saveRoot(root merkle.Hash, now current, used bool) error {
	at, err := c.Now()
	lastUse, failure := Column[int64](c, "SELECT used FROM space_roots WHERE space = ?", now.space)
	if used || len(lastUse) == 0 {
		lastUse = []int64{at.UnixNano()}
	}
	return cmp.Or(err, failure, c.hold(root), c.forgetRoots("space = ?", now.space),
		c.Run("INSERT INTO space_roots VALUES (?, ?, ?, ?, ?, ?)", now.space, root[:], int64(now.position), []byte{0, 0}, lastUse[0], at.UnixNano()))
}

func (c conn) forgetRoots(condition string, args ...any) error {
	return c.releaseFrom("space_roots", "root", condition, args...)
}

// keepLiveRoot is liveRoot and saveRoot, for a transaction that has locked everything.
func (c conn) keepLiveRoot(g *merkle.Graph, space string) (merkle.Root, merkle.Hash, error) {
	now, err := c.liveRoot(g, space)
	if err != nil {
		return now.Root, merkle.Hash{}, err
	}
	c.under = nil
	root := g.PutRoot(now.Root)
	return now.Root, root, cmp.Or(c.keepFresh(g, root), c.saveRoot(root, now, true))
}

// build reads one state of the store without holding up any writer. It stores the
// objects below the roots that find returns, and calls then in the last transaction.
func (s *Store) build(ctx context.Context, find func(conn, *merkle.Graph) ([]merkle.Hash, error), then func(conn) error) (err error) {
	for range 4 {
		err = s.readLong(ctx, func(c conn) error {
			g := c.graph()
			store := func(objects []merkle.Object, then func(conn) error) error {
				// The view still has the chunks that have been collected since it began.
				_, err := s.stage(ctx, staging{objects: objects, partial: s.under != nil}, c, then)
				return err
			}
			g.Spill = func(objects []merkle.Object) error { return store(objects, nil) }
			roots, err := find(c, g)
			if err = cmp.Or(err, g.Err()); err != nil {
				return err
			}
			return store(g.Fresh(roots...), then)
		})
		if !errors.Is(err, errCollected) {
			break
		}
	}
	return err
}

func (s *Store) refreshRoot(ctx context.Context, space string, used bool) (root merkle.Hash, err error) {
	var now current
	err = s.baseView().build(ctx, func(c conn, g *merkle.Graph) (_ []merkle.Hash, err error) {
		now, err = c.liveRoot(g, space)
		root = g.PutRoot(now.Root)
		return []merkle.Hash{root}, err
	}, func(c conn) error { return c.saveRoot(root, now, used) })
	return root, err
}

// warm leaves little for the next liveRoot of some spaces to do. If it fails, that does it all, or fails too.
func (s *Store) warm(ctx context.Context, spaces ...string) {
	for _, space := range spaces {
		var near []rootRow
		if err := s.read(ctx, func(c conn) error {
			floor, head, err := c.feedBounds()
			if err == nil {
				near, err = c.rootRows(`space = ?1 AND position >= ?2 AND length(backlog) +
					(SELECT coalesce(sum(64 + coalesce(length(note), 0)), 0) FROM changes WHERE seq > position AND space = ?1) < 8192`,
					space, max(int64(floor), int64(head)-fewChanges))
			}
			return err
		}); err == nil && len(near) == 0 {
			_, _ = s.refreshRoot(ctx, space, true)
		}
	}
}

// refreshRoots sees to the roots that nothing else holds, and that are older than their spaces and than an age.
func (s *Store) refreshRoots(ctx context.Context, age time.Duration) error {
	const alone = "root IN (SELECT hash FROM objects WHERE hash = root AND refs = 1) AND "
	var useless, behind []rootRow
	err := s.read(ctx, func(c conn) error {
		now, err := c.Now()
		if err == nil {
			useless, err = c.rootRows(alone+"(used < ? OR position < (SELECT floor FROM feed))", now.Add(-rootLifetime).UnixNano())
		}
		if err == nil {
			behind, err = c.rootRows(alone+`refreshed <= ? AND (length(backlog) > 2 OR
				EXISTS (SELECT 1 FROM changes WHERE seq > position AND layer = 0 AND changes.space = space_roots.space))`, now.Add(-age).UnixNano())
		}
		return err
	})
	for _, r := range behind {
		if slices.ContainsFunc(useless, func(other rootRow) bool { return other.space == r.space }) {
			continue
		} else if _, err := s.refreshRoot(ctx, r.space, false); err != nil {
			useless = append(useless, r)
		}
	}
	return applyAll(err, useless, func(r rootRow) error {
		return s.write(ctx, func(c conn) error {
			c.Lock(objectsLock)
			return c.forgetRoots("space = ? AND root = ?", r.space, r.root)
		})
	})
}
