package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

const snapshotColumns = `SELECT digest, space, created, author, host, uid, message, changes_only, automatic,
	coalesce((SELECT state FROM objects WHERE hash = digest), 0) FROM space_snapshots `

func (c conn) selectSnapshots(condition string, args ...any) (found []fabric.Snapshot, err error) {
	err = c.Each(func(row Row) error {
		var (
			s                                      fabric.Snapshot
			digest                                 []byte
			created, changesOnly, automatic, state int64
		)
		err := row.Scan(&digest, &s.Space, &created, &s.Name, &s.Host, &s.UID, &s.Message, &changesOnly, &automatic, &state)
		s.Digest, s.Created, s.Tags = fabric.Digest(hashOf(digest)), time.Unix(0, created), []string{}
		s.ChangesOnly, s.Automatic, s.Partial = changesOnly != 0, automatic != 0, objectState(state) != whole
		found = append(found, s)
		return err
	}, snapshotColumns+condition+" ORDER BY created DESC, digest", args...)
	for i := 0; i < len(found) && err == nil; i++ {
		var tags []string
		tags, err = Column[string](c, "SELECT name FROM tags AS t WHERE digest = ? AND space = ? AND "+isNewest+" ORDER BY name", found[i].Digest[:], found[i].Space)
		found[i].Tags = append(found[i].Tags, tags...)
	}
	return found, err
}

// Snapshots implements fabric.Snapshots.
func (s *Store) Snapshots(ctx context.Context, space string) (found []fabric.Snapshot, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		found, err = c.selectSnapshots("WHERE space = ?1 OR length(?1) = 0", space)
		return err
	})
	return found, err
}

// register lists a snapshot whose objects are stored. One that is listed keeps its author and,
// unless it is given another, its message. It stays automatic only if it is made so again.
// It is partial while the store lacks some of its objects.
func (c conn) register(s fabric.Snapshot) (fabric.Snapshot, error) {
	states, err := c.states([]merkle.Hash{merkle.Hash(s.Digest)})
	if err != nil {
		return s, err
	}
	s.Partial = states[merkle.Hash(s.Digest)] != whole
	now, err := c.Now()
	if s.Created.IsZero() {
		s.Created = now
	}
	known, failure := c.selectSnapshots("WHERE digest = ? AND space = ?", s.Digest[:], s.Space)
	if err = cmp.Or(err, failure, c.startFeed()); err != nil {
		return s, err
	}
	if len(known) == 0 {
		err = cmp.Or(c.hold(merkle.Hash(s.Digest)), c.Run("INSERT INTO space_snapshots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", s.Digest[:], s.Space,
			s.Created.UnixNano(), s.Name, s.Host, int64(s.UID), s.Message, boolean(s.ChangesOnly), boolean(s.Automatic), boolean(s.Partial)))
	} else if old := known[0]; old.Automatic || !s.Automatic {
		if !old.Automatic {
			s.Created, s.Author = old.Created, old.Author
		}
		err = c.Run(`UPDATE space_snapshots SET created = ?, author = ?, host = ?, uid = ?, message = ?, automatic = ?, fetching = fetching * ? WHERE digest = ? AND space = ?`,
			s.Created.UnixNano(), s.Name, s.Host, int64(s.UID), cmp.Or(s.Message, old.Message), boolean(s.Automatic), boolean(s.Partial), s.Digest[:], s.Space)
	}
	if err != nil {
		return s, err
	}
	return c.snapshotAt(s.Digest, s.Space)
}

func (c conn) snapshotAt(digest fabric.Digest, space string) (fabric.Snapshot, error) {
	found, err := c.selectSnapshots("WHERE digest = ? AND space = ?", digest[:], space)
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("snapshot %s %w", digest.Short(), fabric.ErrNotFound)
	}
	return append(found, fabric.Snapshot{})[0], err
}

// CreateSnapshot implements fabric.Snapshots.
func (s *Store) CreateSnapshot(ctx context.Context, space string, opts fabric.SnapshotOptions) (fabric.Snapshot, error) {
	if opts.ChangesOnly && s.layer == base {
		return fabric.Snapshot{}, fmt.Errorf("%w: only a scratch layer has changes to save", fabric.ErrInvalid)
	} else if opts.Tag != "" {
		if err := checkTag(opts.Tag); err != nil {
			return fabric.Snapshot{}, err
		}
	}
	return s.create(ctx, fabric.Snapshot{Space: space, Author: opts.By, Message: opts.Message, ChangesOnly: opts.ChangesOnly}, opts.Progress, func(c conn, made fabric.Snapshot) error {
		if opts.Tag == "" {
			return nil
		}
		return c.moveTag(opts.Tag, made, opts.By)
	})
}

func (s *Store) create(ctx context.Context, wanted fabric.Snapshot, progress fabric.Progress, then func(conn, fabric.Snapshot) error) (made fabric.Snapshot, err error) {
	if s.layer != base && s.under == nil {
		s.warm(ctx, wanted.Space)
	}
	var now current
	err = s.build(ctx, func(c conn, g *merkle.Graph) (_ []merkle.Hash, err error) {
		if s.layer != base {
			g.Spill = nil // a layer's root is made of another, which is read again
		} else if progress != nil {
			g.Spill = c.reporting(g.Spill, wanted.Space, progress)
		}
		switch err = c.checkSpace(s.layer, wanted.Space); {
		case err != nil:
		case wanted.ChangesOnly:
			var origin merkle.Root
			origin, now.Root, err = c.sides(g, s.layer, wanted.Space)
			now.Root = g.ChangesOnly(origin, now.Root)
		case s.layer != base:
			now.Root, err = c.viewRoot(g, s.layer, wanted.Space)
		default:
			now, err = c.liveRoot(g, wanted.Space)
		}
		wanted.Digest = fabric.Digest(g.PutRoot(now.Root))
		return []merkle.Hash{merkle.Hash(wanted.Digest)}, err
	}, func(c conn) (err error) {
		if s.layer == base {
			err = c.saveRoot(merkle.Hash(wanted.Digest), now, true)
		}
		if err == nil {
			made, err = c.register(wanted)
		}
		if err == nil {
			err = then(c, made)
		}
		if err == nil {
			made, err = c.snapshotAt(made.Digest, made.Space)
		}
		return err
	})
	return made, err
}

// reporting has a spill tell of its progress. A space has about one object for each file and two for each piece.
func (c conn) reporting(spill func([]merkle.Object) error, space string, progress fabric.Progress) func([]merkle.Object) error {
	var done, total, bytes int64
	return func(objects []merkle.Object) (err error) {
		if total == 0 {
			err = c.one(func(row Row) error { return row.Scan(&total) }, `SELECT 1 +
				(SELECT count(*) FROM records WHERE layer = 0 AND space = ?1) / 3 + 2 * (SELECT count(*) FROM pieces WHERE layer = 0 AND space = ?1)`, space)
		}
		for _, o := range objects {
			done, bytes = done+1, bytes+int64(len(o.Data))
		}
		progress(min(done, total), total, bytes)
		return cmp.Or(err, spill(objects))
	}
}

// RemoveSnapshot implements fabric.Snapshots.
func (s *Store) RemoveSnapshot(ctx context.Context, ref string) (kept bool, err error) {
	err = s.write(ctx, func(c conn) error {
		c.Lock(objectsLock)
		found, err := c.findSnapshot("", ref)
		if err != nil {
			return err
		}
		isTag := slices.Contains(found.Tags, ref)
		kept = isTag && len(found.Tags) > 1
		if kept {
			return c.removeMoves("name = ? AND digest = ?", ref, found.Digest[:])
		} else if isTag {
			return c.remove(found)
		}
		inAllSpaces, err := c.selectSnapshots("WHERE digest = ?", found.Digest[:])
		return applyAll(err, inAllSpaces, c.remove)
	})
	if err != nil || kept {
		return kept, err
	}
	s.tidy(ctx)
	return false, nil
}

// tidy frees what has just lost its last use. What it leaves, a gateway collects.
func (s *Store) tidy(ctx context.Context) {
	const budget = 1024
	err := s.refreshRoots(ctx, 0)
	for more := true; more && err == nil; {
		err = s.write(ctx, func(c conn) error {
			now, err := c.Now()
			if err == nil {
				more, err = CollectObjects(c, now, budget)
			}
			return err
		})
	}
}

func (c conn) remove(s fabric.Snapshot) error {
	users, err := c.selectLayers("WHERE id IN (SELECT layer FROM layer_roots WHERE root = ?) ORDER BY name", s.Digest[:])
	err = applyAll(err, users, func(l layerRow) error {
		switch {
		case !strings.HasPrefix(l.Name, fabric.TemporaryLayer):
			return fmt.Errorf("snapshot %s %w: scratch layer %s stands on it; commit or discard that first", s.Digest.Short(), fabric.ErrInUse, l.Name)
		case l.InUse:
			return fmt.Errorf("snapshot %s %w: a mount or a run stands on it; end that first", s.Digest.Short(), fabric.ErrInUse)
		}
		return nil
	})
	err = applyAll(err, users, func(l layerRow) error { return c.dropLayer(l.id) })
	if err != nil {
		return err
	}
	const it = "digest = ? AND space = ?"
	return cmp.Or(c.removeMoves(it, s.Digest[:], s.Space), c.releaseFrom("space_snapshots", "digest", it, s.Digest[:], s.Space))
}

// DiffSnapshots implements fabric.Snapshots.
func (s *Store) DiffSnapshots(ctx context.Context, from, to string, patch io.Writer) (changes []fabric.LayerChange, err error) {
	sides, err := s.findStack(ctx, slices.DeleteFunc([]string{from, to}, func(ref string) bool { return ref == "" && ref != from }))
	if err != nil {
		return nil, err
	}
	space := sides[len(sides)-1].Space
	if len(sides) == 1 && s.under == nil {
		s.warm(ctx, space)
	}
	compare := func(c conn, patch io.Writer) (err error) {
		g := c.graph()
		var roots [2]merkle.Root
		for i, side := range sides {
			roots[i] = g.Stack(merkle.Empty(), g.Root(merkle.Hash(side.Digest)))
		}
		if len(sides) == 1 {
			roots[1], err = c.viewRoot(g, s.layer, space)
		}
		changes = g.Changes(space, roots[0], roots[1])
		if err == nil && patch != nil {
			g.Patch(patch, space, roots[0], roots[1])
		}
		return cmp.Or(err, g.Err())
	}
	if patch != nil {
		err = s.writePatch(ctx, patch, compare)
	} else {
		err = s.read(ctx, func(c conn) error { return compare(c, nil) })
	}
	scratch.SortChanges(changes)
	return changes, err
}
