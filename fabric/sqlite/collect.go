package sqlite

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

const (
	// collectBudget bounds a round, which holds up all commits.
	collectBudget = 256
	// The pause before a round: when garbage remains, when some is expected soon,
	// and otherwise, for the garbage of processes that have exited.
	busyInterval  = 10 * time.Millisecond
	shortInterval = 2 * time.Second
	longInterval  = time.Minute
)

// collector frees expired orphans, and the objects and chunks that nothing names. A round is
// a transaction like any other, so every process can have one.
type collector struct {
	store *database

	mu    sync.Mutex // guards the rest
	timer *time.Timer
	// due is when the timer fires, and zero during a round.
	due     time.Time
	again   bool
	stopped bool
}

func startCollector(s *database) *collector {
	c := &collector{store: s, due: time.Now().Add(shortInterval)}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = time.AfterFunc(shortInterval, c.run)
	return c
}

// expectGarbage brings the next round forward.
func (c *collector) expectGarbage() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.again = true
	if time.Until(c.due) > shortInterval && !c.stopped {
		c.due = time.Now().Add(shortInterval)
		c.timer.Reset(shortInterval)
	}
}

func (c *collector) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = true
	c.timer.Stop()
}

func (c *collector) run() {
	c.mu.Lock()
	c.due, c.again = time.Time{}, false
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), longInterval)
	defer cancel()
	pause, err := c.store.collect(ctx, time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		pause = longInterval // a failure costs only disk space until then
	} else if c.again {
		pause = min(pause, shortInterval)
	}
	c.due = time.Now().Add(pause)
	if !c.stopped {
		c.timer.Reset(pause)
	}
}

// collect makes a round if one is due, and returns the pause before the next.
func (s *database) collect(ctx context.Context, now time.Time) (pause time.Duration, err error) {
	var due bool
	err = s.Read(ctx, func(c sqlstore.Conn) error {
		expiry, expires, err := sqlstore.NextExpiry(c)
		if pause = longInterval; expires {
			pause = min(pause, expiry.Sub(now))
		}
		garbage, failure := sqlstore.Column[int64](c, "SELECT 1 FROM chunks WHERE refs = 0 LIMIT 1")
		abandoned, unlisted := sqlstore.AbandonedLayers(c)
		recyclable, unread := s.recyclable(c)
		objects, unseen := sqlstore.GarbageObjects(c, now, 1)
		due = pause <= 0 || len(objects)+len(garbage)+len(abandoned)+len(recyclable) > 0
		return errors.Join(err, failure, unlisted, unread, unseen)
	})
	if err != nil || !due {
		return max(pause, shortInterval), err
	}
	return busyInterval, s.write(ctx, func(w *writer) error {
		c := &tx{conn: w.conn, store: s}
		if err := cmp.Or(s.recycleSlots(c), sqlstore.DropAbandonedLayers(c)); err != nil {
			return err
		}
		if _, err := sqlstore.ReapOrphans(c, now, collectBudget); err != nil {
			return err
		}
		if _, err := sqlstore.CollectObjects(c, now, collectBudget); err != nil {
			return err
		}
		return dropChunks(c)
	})
}

// recyclable returns the slots that have been freed, unless an export may still read them.
func (s *database) recyclable(c sqlstore.Conn) ([]int64, error) {
	slots, err := sqlstore.Column[int64](c, "SELECT slot FROM free_slots WHERE usable = 0 ORDER BY slot")
	if err != nil || len(slots) == 0 {
		return nil, err
	}
	if held, err := s.locked(longReadByte); held || err != nil {
		return nil, err
	}
	return slots, nil
}

// recycleSlots reuses only slots that an earlier transaction freed. If this one had
// freed them, its rollback would restore chunks that have been overwritten.
func (s *database) recycleSlots(c sqlstore.Conn) error {
	slots, err := s.recyclable(c)
	if len(slots) == 0 {
		return err
	}
	for start, i := 0, 0; i < len(slots); i++ {
		if i+1 == len(slots) || slots[i+1] != slots[i]+1 {
			s.chunks.punch(slots[start], int64(i+1-start))
			start = i + 1
		}
	}
	return c.Run("UPDATE free_slots SET usable = 1 WHERE usable = 0")
}

func dropChunks(c sqlstore.Conn) error {
	const garbage = "FROM chunks WHERE hash IN (SELECT hash FROM chunks WHERE refs = 0 ORDER BY hash LIMIT ?1)"
	if err := c.Run("DELETE FROM small_chunks WHERE id IN (SELECT place "+garbage+" AND size <= ?2)", collectBudget, smallChunk); err != nil {
		return err
	}
	if err := c.Run("INSERT INTO free_slots SELECT 0, place "+garbage+" AND size > ?2", collectBudget, smallChunk); err != nil {
		return err
	}
	deleted, err := sqlstore.Column[[]byte](c, "DELETE "+garbage+" RETURNING hash", collectBudget)
	return cmp.Or(err, sqlstore.ForgetChunks(c, deleted))
}

func (s *database) Collect(ctx context.Context) error {
	for {
		if pause, err := s.collect(ctx, time.Now()); err != nil || pause != busyInterval {
			return err
		}
	}
}

// RemoveSnapshot implements fabric.Snapshots. It frees the disk space at once, since no gateway may be running to collect it.
func (s *Store) RemoveSnapshot(ctx context.Context, ref string) (kept bool, err error) {
	kept, err = s.statements.RemoveSnapshot(ctx, ref)
	if err == nil && !kept {
		_ = s.db.Collect(ctx) // what a failure leaves is collected later
	}
	return kept, err
}
