package sqlite

import (
	"context"
	"database/sql"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// collectBudget bounds a round, which holds up all commits.
	collectBudget = 256
	// The pause before a round: when more is due, when some soon may be, and
	// for what processes that have ended left behind.
	busyRest  = 10 * time.Millisecond
	shortRest = 2 * time.Second
	longRest  = time.Minute
)

// collector frees expired orphans, and the chunks that nothing names. A round is
// a transaction like any other, so every process can have one.
type collector struct {
	store *Store

	mu    sync.Mutex // guards the rest
	timer *time.Timer
	// due is when the timer fires, and zero during a round.
	due     time.Time
	again   bool
	stopped bool
}

func startCollector(s *Store) *collector {
	c := &collector{store: s, due: time.Now().Add(shortRest)}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = time.AfterFunc(shortRest, c.run)
	return c
}

// expectGarbage brings the next round forward.
func (c *collector) expectGarbage() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.again = true; time.Until(c.due) > shortRest && !c.stopped {
		c.due = time.Now().Add(shortRest)
		c.timer.Reset(shortRest)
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
	ctx, cancel := context.WithTimeout(context.Background(), longRest)
	defer cancel()
	rest, err := c.store.collect(ctx, time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		rest = longRest // a failure costs only disk space until then
	} else if c.again {
		rest = min(rest, shortRest)
	}
	if c.due = time.Now().Add(rest); !c.stopped {
		c.timer.Reset(rest)
	}
}

// collect makes a round if one is due, and returns the pause before the next.
func (s *Store) collect(ctx context.Context, now time.Time) (rest time.Duration, err error) {
	var (
		garbage bool
		expiry  sql.Null[int64]
	)
	err = s.read(ctx, func(c *conn) error {
		return c.one(func(rows *sql.Rows) error { return rows.Scan(&garbage, &expiry) }, `SELECT
			EXISTS (SELECT 1 FROM chunks WHERE refs = 0) OR EXISTS (SELECT 1 FROM free_slots WHERE usable = 0),
			(SELECT min(until) FROM orphans)`)
	})
	if rest = longRest; expiry.Valid {
		rest = min(rest, time.Unix(0, expiry.V).Sub(now))
	}
	if err != nil || !garbage && rest > 0 {
		return max(rest, shortRest), err
	}
	return busyRest, s.write(ctx, func(w *writer) error {
		if err := s.recycleSlots(w.conn); err != nil {
			return err
		}
		if err := s.reapOrphans(w.conn, now); err != nil {
			return err
		}
		return dropChunks(w.conn)
	})
}

// recycleSlots takes those that an earlier transaction freed. Had this one
// freed them, its failure would bring back chunks that are overwritten.
func (s *Store) recycleSlots(c *conn) error {
	slots, err := column[int64](c, "SELECT slot FROM free_slots WHERE usable = 0 ORDER BY slot")
	if err != nil {
		return err
	}
	for start, i := 0, 0; i < len(slots); i++ {
		if i+1 == len(slots) || slots[i+1] != slots[i]+1 {
			s.chunks.punch(slots[start], int64(i+1-start))
			start = i + 1
		}
	}
	return c.run("UPDATE free_slots SET usable = 1 WHERE usable = 0")
}

func (s *Store) reapOrphans(c *conn, now time.Time) error {
	for budget := collectBudget; budget > 0; {
		var (
			layer layerID
			space string
			ino   fabric.Ino
		)
		err := c.each(func(rows *sql.Rows) error { return rows.Scan(&layer, &space, &ino) },
			"SELECT layer, space, ino FROM orphans WHERE until <= ? ORDER BY until LIMIT 1", now.UnixNano())
		if err != nil || ino == 0 {
			return err
		}
		used, err := s.tree(c, layer, space).Reap(ino, budget)
		if budget -= used; err != nil {
			return err
		}
	}
	return nil
}

func dropChunks(c *conn) error {
	hashes, err := column[[]byte](c, "SELECT hash FROM chunks WHERE refs = 0 LIMIT ?", collectBudget)
	return applyAll(err, hashes, func(hash []byte) error {
		var size, place int64
		err := c.one(func(rows *sql.Rows) error { return rows.Scan(&size, &place) }, "DELETE FROM chunks WHERE hash = ? RETURNING size, place", hash)
		switch {
		case err != nil:
			return err
		case size <= smallChunk:
			return c.run("DELETE FROM small_chunks WHERE id = ?", place)
		}
		return c.run("INSERT INTO free_slots VALUES (0, ?)", place)
	})
}
