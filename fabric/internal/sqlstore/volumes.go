package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// CreateVolume implements fabric.Volumes. It locks only its own space, since a large one takes a while.
func (s *Store) CreateVolume(ctx context.Context, v fabric.Volume, id fabric.OpID, by fabric.Author) (err error) {
	if err := cmp.Or(s.refuseLayer(), checkLimit(v.Limit)); err != nil {
		return err
	}
	for range 4 { // the root of a space that is being written may be replaced, and collected
		var source merkle.Hash
		if source, err = s.sourceOf(ctx, v); err != nil {
			return err
		}
		err = s.write(ctx, func(c conn) (err error) {
			c.Lock(namesLock(v.Space), filesLock(v.Space))
			t := &transaction{conn: c, commit: fabric.Commit{ID: id, Space: v.Space, By: by}}
			if t.now, err = c.Now(); err != nil {
				return err
			}
			return s.createVolume(t, v, source)
		})
		if v.FromSpace == "" || !errors.Is(err, fabric.ErrPartial) {
			break
		}
	}
	return err
}

// sourceOf returns the root that a volume begins as, which is zero for an empty one.
func (s *Store) sourceOf(ctx context.Context, v fabric.Volume) (merkle.Hash, error) {
	switch {
	case v.FromSnapshot != "" && v.FromSpace != "":
		return merkle.Hash{}, fmt.Errorf("%w: a volume begins as a snapshot or as a space, not both", fabric.ErrInvalid)
	case v.FromSnapshot != "":
		found, err := s.findOrFetch(ctx, v.FromSnapshot)
		if err == nil && found.ChangesOnly {
			err = fmt.Errorf("%w: snapshot %s holds only a layer's changes", fabric.ErrInvalid, v.FromSnapshot)
		}
		return merkle.Hash(found.Digest), err
	case v.FromSpace != "":
		if err := s.read(ctx, func(c conn) error { return c.checkSpace(base, v.FromSpace) }); err != nil {
			return merkle.Hash{}, err
		}
		return s.refreshRoot(ctx, v.FromSpace, true)
	}
	return merkle.Hash{}, nil
}

func (s *Store) createVolume(t *transaction, v fabric.Volume, source merkle.Hash) error {
	c := t.conn
	if err := c.checkSpace(base, v.Space); !errors.Is(err, fabric.ErrNotFound) {
		return cmp.Or(err, fmt.Errorf("space %s %w", v.Space, fabric.ErrExists))
	}
	err := cmp.Or(c.CheckRoom(), c.Run("INSERT INTO volumes VALUES (?1, ?2, ?3) ON CONFLICT (space) DO UPDATE SET from_snapshot = ?2, from_space = ?3", v.Space, v.FromSnapshot, v.FromSpace))
	if key := (quotaKey{space: v.Space}); err == nil && v.Limit != (fabric.Usage{}) {
		if err = cmp.Or(c.Run("DELETE FROM quotas WHERE space = ? AND layer = ''", v.Space), s.addQuota(c, key, 0)); err == nil {
			_, err = c.setLimit(key, v.Limit, 0, fabric.Usage{})
		}
	}
	if err != nil {
		return err
	}
	g := c.graph()
	content, err := t.withOwnIDs(g, merkle.Empty(), g.Root(source))
	if err == nil {
		err = t.applyRoot(g, v.Space, merkle.Empty(), content)
	}
	if err != nil {
		return err
	}
	return t.finish()
}

// Volumes implements fabric.Volumes.
func (s *Store) Volumes(ctx context.Context, space string) (volumes []fabric.Volume, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		volumes, err = c.volumes(space)
		return err
	})
	return volumes, err
}

func (c conn) volumes(space string) (volumes []fabric.Volume, err error) {
	const limit = "(SELECT coalesce(max(%s), 0) FROM quotas WHERE quotas.space = volumes.space AND layer = '')"
	condition := "space = ?"
	if space == "" {
		condition = "space > ?"
	}
	err = c.Each(func(row Row) error {
		var v fabric.Volume
		err := row.Scan(&v.Space, &v.FromSnapshot, &v.FromSpace, &v.Limit.Bytes, &v.Limit.Inodes)
		volumes = append(volumes, v)
		return err
	}, fmt.Sprintf("SELECT space, from_snapshot, from_space, "+limit+", "+limit+" FROM volumes WHERE %s ORDER BY space", "max_bytes", "max_inodes", condition), space)
	return volumes, err
}

// RemoveVolume implements fabric.Volumes. Its files move to a hidden layer, so that no writer
// waits while their chunks are released. If that second step is cut off, the layer is collected.
func (s *Store) RemoveVolume(ctx context.Context, space string, id fabric.OpID, by fabric.Author) error {
	if space == "" {
		return fmt.Errorf("%w: a volume has a name", fabric.ErrInvalid)
	}
	name := importPrefix + id.String()
	hidden, _, err := s.openLayer(ctx, name, func(c conn) error { return cmp.Or(s.refuseLayer(), c.createLayer(name, "")) })
	if err != nil {
		return err
	}
	err = s.write(ctx, func(c conn) error {
		c.LockAll()
		t := &transaction{conn: c, now: time.Now(), commit: fabric.Commit{ID: id, Space: space, By: by}}
		return t.removeVolume(hidden.layer)
	})
	if err == nil || fabric.NothingApplied(err) {
		_ = s.write(ctx, func(c conn) error {
			c.Lock()
			return c.dropLayer(hidden.layer)
		})
	}
	return errors.Join(err, hidden.Close())
}

func (t *transaction) removeVolume(hidden LayerID) error {
	c, space := t.conn, t.commit.Space
	if found, err := c.volumes(space); err != nil || len(found) == 0 {
		return cmp.Or(err, fmt.Errorf("volume %s %w", space, fabric.ErrNotFound))
	}
	err := cmp.Or(c.touchLayer(hidden, t.now, ""), c.Run("DELETE FROM quotas WHERE space = ? AND layer = ''", space))
	pieces, failure := Column[fabric.PieceID](c, "SELECT id FROM pieces WHERE layer = 0 AND space = ?", space)
	err = applyAll(applyAll(cmp.Or(err, failure), pieces, t.deletePiece), []string{
		// A layer that has changed the space keeps it. The inode numbers stay taken.
		`INSERT INTO spaces SELECT layers.id, spaces.name, did FROM spaces, layers WHERE spaces.layer = 0 AND spaces.name = ?1 AND pinned = 0 AND
			(EXISTS (SELECT 1 FROM records WHERE layer = layers.id AND space = ?1) OR EXISTS (SELECT 1 FROM pieces WHERE layer = layers.id AND space = ?1))
			ON CONFLICT DO NOTHING`,
		"DELETE FROM spaces WHERE layer = 0 AND name = ?",
		"DELETE FROM orphans WHERE layer = 0 AND space = ?",
		"DELETE FROM schedules WHERE space = ?",
		"DELETE FROM volumes WHERE space = ?",
	}, func(statement string) error { return c.Run(statement, space) })
	if err = cmp.Or(err, c.Run("UPDATE records SET layer = ? WHERE layer = 0 AND space = ?", hidden, space), c.forgetRoots("space = ?", space)); err != nil {
		return err
	} else if err := t.recordPiece(fabric.SpaceRemoved, "", ""); err != nil {
		return err
	}
	return t.finish()
}
