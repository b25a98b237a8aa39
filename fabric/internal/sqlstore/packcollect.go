package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// An object is deleted only if its row says that it is dead. One that has no row gets a dead one from a sweep,
// which lists the bucket, but only if it is of an earlier epoch: no commit can record such a pack any more.
// So clocks only say when work is done, and any number of processes may do it at once.

const (
	// settleAfter lets a chunk that is soon overwritten die in the database, and a pack whose chunks are being dropped die whole.
	settleAfter = 10 * time.Second
	// looseLimit is how long loose chunks wait for enough others to fill a pack.
	looseLimit = 5 * time.Minute
	sweepEvery = 6 * time.Hour
)

// collection says how to tidy the buckets.
type collection struct {
	// eager waits for nothing but keep, which, unless nil, replaces each bucket's own.
	eager bool
	keep  *time.Duration
	// onlyDraining leaves the current bucket alone.
	onlyDraining bool
}

// CollectChunks implements fabric.Buckets.
func (s *Store) CollectChunks(ctx context.Context, keep *time.Duration) error {
	if keep != nil && *keep < 0 {
		return fmt.Errorf("%w: objects cannot be kept for a negative time", fabric.ErrInvalid)
	}
	s = s.baseView()
	if err := s.refreshRoots(ctx, 0); err != nil {
		return err
	} else if err := s.engine.Collect(ctx); err != nil {
		return err
	}
	return s.tidyBuckets(ctx, collection{eager: true, keep: keep})
}

// startTidying is for the leader, whose other work must not wait for a bucket. It returns the error of the round before.
func (s *Store) startTidying() (last error) {
	if !s.collecting.TryLock() {
		return nil
	}
	last = s.tidyFailure
	if !s.packs.Go(func() {
		defer s.collecting.Unlock()
		s.tidyFailure = s.baseView().tidyBuckets(s.packs.Lifetime, collection{})
	}) {
		s.collecting.Unlock()
	}
	return last
}

func (s *Store) tidyBuckets(ctx context.Context, how collection) error {
	all, err := s.buckets(ctx)
	for _, b := range all {
		t := tidier{Store: s, collection: how, ctx: ctx, bucket: b}
		switch {
		case b.state == draining:
			err = errors.Join(err, t.release())
		case b.state != claiming && !how.onlyDraining:
			err = errors.Join(err, applyAll(nil, []func() error{t.packLoose, t.rewriteSparse, t.sweepIfDue, t.deleteDead}, func(step func() error) error { return step() }))
		}
	}
	return err
}

// tidier works on one bucket.
type tidier struct {
	*Store
	collection
	ctx    context.Context
	bucket bucketRow
}

// settled selects the rows whose time in a column is not within an age of now. One in the future counts, since a clock may have been set back.
func (t tidier) settled(c conn, column string, age time.Duration) (condition string, args []any, err error) {
	now, err := c.Now()
	if t.eager {
		now = time.Unix(0, math.MaxInt64-int64(age))
	}
	return column + " NOT BETWEEN ? AND ?", []any{now.Add(-age).UnixNano(), now.Add(age).UnixNano()}, err
}

func (t tidier) packLoose() error {
	m := t.newMover(t.ctx, t.bucket)
	for more := true; more; {
		var due [][]byte
		err := t.read(t.ctx, func(c conn) (err error) {
			due, more, err = t.dueLoose(c)
			return err
		})
		if err != nil || len(due) == 0 {
			return err
		}
		hashes := hashesIn(due)
		if err := cmp.Or(m.addLocal(hashes), m.flush()); err != nil {
			return err
		}
		// What is left of these has been collected or packed by others, is damaged, or was busy and is marked anew.
		if err := t.write(t.ctx, func(c conn) error {
			sizes, err := numbersOf[int64](c, "SELECT hash, "+c.LocalChunks().SizeColumn()+" FROM chunks WHERE refs != 0 AND hash IN", hashes)
			return cmp.Or(err, c.dropLoose(slices.DeleteFunc(slices.Clone(hashes), func(hash filetree.Hash) bool { return sizes[hash] > fabric.MaxUnpacked && !m.damaged[hash] })))
		}); err != nil {
			return err
		}
	}
	return nil
}

// dueLoose returns the oldest loose chunks, unless they are too few for a pack and can wait for more.
func (t tidier) dueLoose(c conn) (hashes [][]byte, more bool, err error) {
	settled, args, err := t.settled(c, "added", settleAfter)
	now, failure := c.Now()
	bytes, overdue := int64(0), t.eager
	err = cmp.Or(err, failure, c.Each(func(row Row) error {
		var (
			hash        []byte
			size, added int64
		)
		err := row.Scan(&hash, &size, &added)
		hashes, bytes, overdue = append(hashes, hash), bytes+size, overdue || now.Sub(time.Unix(0, added)).Abs() > looseLimit
		return err
	}, fmt.Sprintf("SELECT hash, size, added FROM loose_chunks WHERE %s ORDER BY added LIMIT %d", settled, moveChunks), args...))
	if bytes < packs.Size && !overdue {
		return nil, false, err
	}
	return hashes, len(hashes) == moveChunks, err
}

// rewriteSparse moves the chunks out of the packs that are more than half dead.
func (t tidier) rewriteSparse() error {
	m := t.newMover(t.ctx, t.bucket)
	for after, more := (packs.Name{}), true; more; {
		var sparse []packs.Name
		err := t.read(t.ctx, func(c conn) error {
			settled, args, err := t.settled(c, "changed", settleAfter)
			if err == nil {
				sparse, err = c.packsWhere(fmt.Sprintf("live > 0 AND live * 2 < bytes AND name > ? AND bucket = ? AND %s ORDER BY name LIMIT %d", settled, fsckPage),
					append([]any{after[:], t.bucket.id}, args...)...)
			}
			return err
		})
		if err == nil && len(sparse) > 0 {
			err = t.checkOwnerLately(t.ctx, t.bucket) // before all that is read
		}
		if err = applyAll(err, sparse, func(name packs.Name) error {
			if after = name; !t.eager && t.unreadable[name] {
				return nil
			}
			sound, err := m.addPack(name)
			if err == nil && !sound && !t.eager {
				t.unreadable[name] = true
			}
			return err
		}); err != nil {
			return err
		}
		more = len(sparse) == fsckPage
	}
	return m.flush()
}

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
	client, failure := t.packs.Client(b.url)
	for err = cmp.Or(err, failure); err == nil && after != ""; {
		var page []bucket.Object
		if page, err = client.List(t.ctx, packs.Dir, after, bucket.PageSize); err != nil {
			break
		} else if after = ""; len(page) == bucket.PageSize {
			after = page[len(page)-1].Name
		}
		err = t.write(t.ctx, func(c conn) error { return c.adoptPacks(b.id, page, after) })
	}
	return t.packs.Failure(err)
}

// adoptPacks gives each pack of a listing a row, unless a commit may still do so. It leaves all other objects alone.
func (c conn) adoptPacks(id string, page []bucket.Object, cursor string) error {
	c.Lock()
	b, err := c.bucket("id = ?", id)
	var names []packs.Name
	err = applyAll(err, page, func(o bucket.Object) error {
		name, isPack := packs.ParseKey(o.Name)
		if !isPack || b.id == "" || name.Epoch() == b.epoch {
			return nil
		}
		names = append(names, name)
		return c.Run(insertPack, name[:], id, o.Size)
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
		b, _, err := t.checkOwner(t.ctx, t.bucket.id)
		client, failure := t.packs.Client(b.url)
		keys := make([]string, len(dead))
		for i, name := range dead {
			keys[i] = name.Key()
		}
		if err = cmp.Or(err, failure); err != nil {
			return err
		} else if err := client.Delete(t.ctx, keys...); err != nil {
			return t.packs.Failure(err)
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
	client, err := t.packs.Client(t.bucket.url)
	if err == nil {
		err = client.Delete(t.ctx, markerName)
	}
	if err != nil {
		return t.packs.Failure(err)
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
