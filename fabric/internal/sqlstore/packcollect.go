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
)

const (
	// settleAfter lets a chunk that is soon overwritten die in the database, and a pack whose chunks are being dropped die whole.
	settleAfter = 10 * time.Second
	// looseLimit is how long loose chunks wait for enough others to fill a pack.
	looseLimit = 5 * time.Minute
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
	if err := checkKeep(keep); err != nil {
		return err
	}
	s = s.baseView()
	if err := s.refreshRoots(ctx, 0); err != nil {
		return err
	} else if err := s.engine.Collect(ctx); err != nil {
		return err
	}
	return s.tidyBuckets(ctx, collection{eager: true, keep: keep})
}

func checkKeep(keep *time.Duration) error {
	if keep != nil && *keep < 0 {
		return fmt.Errorf("%w: objects cannot be kept for a negative time", fabric.ErrInvalid)
	}
	return nil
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
			err = errors.Join(err, runSteps(t.packLoose, t.rewriteSparse, t.sweepIfDue, t.deleteDead))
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

// settled selects the rows whose time in a column is not within settleAfter of now. One in the future counts, since a clock may have been set back.
func (t tidier) settled(column string, now time.Time) (condition string, args []any) {
	if t.eager {
		now = time.Unix(0, math.MaxInt64-int64(settleAfter))
	}
	return column + " NOT BETWEEN ? AND ?", []any{now.Add(-settleAfter).UnixNano(), now.Add(settleAfter).UnixNano()}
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
			sizes, err := c.localSizes(hashes)
			return cmp.Or(err, c.dropLoose(slices.DeleteFunc(slices.Clone(hashes), func(hash filetree.Hash) bool { return sizes[hash] > fabric.MaxUnpacked && !m.damaged[hash] })))
		}); err != nil {
			return err
		}
	}
	return nil
}

// dueLoose returns the oldest loose chunks, unless they are too few for a pack and can wait for more.
func (t tidier) dueLoose(c conn) (hashes [][]byte, more bool, err error) {
	now, err := c.Now()
	settled, args := t.settled("added", now)
	bytes, overdue := int64(0), t.eager
	err = cmp.Or(err, c.Each(func(row Row) error {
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
			now, err := c.Now()
			if err == nil {
				settled, args := t.settled("changed", now)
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
