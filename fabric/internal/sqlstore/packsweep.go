package sqlstore

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// An object is deleted only if its row says that it is dead. One that has no row gets a dead one from a sweep,
// which lists the bucket, but only if it is of an earlier epoch: no commit can record such a pack any more.
// So clocks only say when work is done, and any number of processes may do it at once.

const sweepEvery = 6 * time.Hour

func (t tidier) sweepIfDue() error {
	var now time.Time
	err := t.engine.ReadOne(t.ctx, func(c Conn) (err error) {
		now, err = c.Now()
		return err
	})
	switch {
	case err != nil:
		return err
	case t.eager || now.Sub(t.bucket.swept).Abs() > sweepEvery && t.bucket.cursor == "":
		return t.sweepAnew()
	case t.bucket.cursor != "":
		return t.sweep(t.bucket.cursor)
	}
	return nil
}

// sweepAnew begins an epoch. The commits that are uploading then upload again.
func (t tidier) sweepAnew() error {
	b, err := t.updateMarker()
	if err != nil {
		return err
	}
	if err := t.write(t.ctx, func(c conn) error {
		c.LockAll() // which waits for those that have seen the old one
		now, err := c.Now()
		return cmp.Or(err, c.Run("UPDATE buckets SET previous = epoch, epoch = ?, swept = ?, cursor = ? WHERE id = ? AND epoch = ?", newEpoch(), now.UnixNano(), packs.Dir, b.id, b.epoch))
	}); err != nil {
		return err
	}
	return t.sweep(packs.Dir)
}

// updateMarker returns the bucket's row once the marker has its epoch, and no longer the one before.
func (t tidier) updateMarker() (bucketRow, error) {
	for range 3 {
		b, m, err := t.checkOwner(t.ctx, t.bucket.id)
		if err != nil || m.Epoch == b.epoch {
			return b, err
		} else if err := t.writeMarker(t.ctx, b, m); err != nil {
			return b, err
		}
	}
	return t.bucket, fmt.Errorf("%w: %s does not take a new %s", fabric.ErrBucket, t.bucket.place(), markerName)
}

func (t tidier) sweep(after string) error {
	b, err := t.updateMarker()
	for err == nil && after != "" {
		var page []packs.Pack
		if page, after, err = t.packs.List(t.ctx, b.url, after); err == nil {
			err = t.write(t.ctx, func(c conn) error { return c.adoptPacks(b.id, page, after) })
		}
	}
	return err
}

// adoptPacks gives each pack of a listing a row, unless a commit may still do so.
func (c conn) adoptPacks(id string, page []packs.Pack, cursor string) error {
	c.Lock()
	b, err := c.bucket("id = ?", id)
	var names []packs.Name
	err = applyAll(err, page, func(p packs.Pack) error {
		if b.id == "" || p.Name.Epoch() == b.epoch {
			return nil
		}
		names = append(names, p.Name)
		return c.Run(insertPack, p.Name[:], id, p.Bytes)
	})
	return cmp.Or(err, c.recountPacks(names), c.Run("UPDATE buckets SET cursor = ? WHERE id = ?", cursor, id))
}

const isDead = "live = 0 AND NOT EXISTS (SELECT 1 FROM packed_chunks WHERE pack = name)"

// deleteDead waits while a long read is under way, which may see the store as it was before they died.
func (t tidier) deleteDead() error {
	for more := true; more; {
		var dead []packs.Name
		err := t.read(t.ctx, func(c conn) error {
			now, err := c.Now()
			died := now.Add(-*cmp.Or(t.keep, &t.bucket.keep)).UnixNano()
			if err == nil {
				dead, err = c.packsWhere(fmt.Sprintf("%s AND changed <= ? AND bucket = ? LIMIT %d", isDead, bucket.PageSize), died, t.bucket.id)
			}
			return err
		})
		if err != nil || len(dead) == 0 {
			return err
		} else if reading, err := t.engine.HasLongReads(t.ctx); reading || err != nil {
			return err
		}
		keys := make([]string, len(dead))
		for i, name := range dead {
			keys[i] = name.Key()
		}
		if b, _, err := t.checkOwner(t.ctx, t.bucket.id); err != nil {
			return err
		} else if err := t.packs.Delete(t.ctx, b.url, keys...); err != nil {
			return err
		}
		if err := t.write(t.ctx, func(c conn) error {
			return applyAll(nil, dead, func(name packs.Name) error { return c.Run("DELETE FROM packs WHERE name = ? AND "+isDead, name[:]) })
		}); err != nil {
			return err
		}
		more = len(dead) == bucket.PageSize
	}
	return nil
}

// release deletes what is dead in a bucket that is no longer current, and gives up the prefix once that is empty.
func (t tidier) release() error {
	var live, kept []packs.Name
	look := func() error {
		return t.read(t.ctx, func(c conn) (err error) {
			if live, err = c.packsWhere("bucket = ? AND live > 0 LIMIT 1", t.bucket.id); err == nil {
				kept, err = c.packsWhere("bucket = ? LIMIT 1", t.bucket.id)
			}
			return err
		})
	}
	err := cmp.Or(t.deleteDead(), look())
	if err == nil && len(kept) > 0 && (t.eager || t.onlyDraining) {
		_, _, err = t.checkOwner(t.ctx, t.bucket.id)
	} else if err == nil && len(kept) == 0 {
		if err = t.sweepAnew(); err == nil {
			err = cmp.Or(t.deleteDead(), look())
		}
	}
	if _, refused := errors.AsType[notOwner](err); (refused || errors.Is(err, bucket.ErrNoBucket)) && len(live) == 0 {
		return t.forget() // the objects are another's, or gone
	} else if err != nil || len(kept) > 0 {
		return err
	}
	if err := t.packs.Delete(t.ctx, t.bucket.url, markerName); err != nil {
		return err
	}
	return t.forget()
}

func (t tidier) forget() error {
	return t.write(t.ctx, func(c conn) error {
		c.LockAll()
		if b, err := c.bucket("id = ?", t.bucket.id); err != nil || b.state != draining {
			return err
		}
		return cmp.Or(c.Run("DELETE FROM packs WHERE bucket = ? AND "+isDead, t.bucket.id),
			c.Run("DELETE FROM buckets WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM packs WHERE bucket = ?1)", t.bucket.id))
	})
}
