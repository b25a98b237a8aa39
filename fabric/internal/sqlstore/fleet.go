package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Beat implements fabric.Fleet. Times in these tables are the database's.
func (s *Store) Beat(ctx context.Context, g fabric.Gateway, timeout time.Duration) (m fabric.Membership, err error) {
	err = s.write(ctx, func(c conn) error {
		now, err := c.Now()
		if err != nil {
			return err
		}
		var (
			holder, url                          string
			term, expires, least, joined, orders int64
		)
		if err := c.one(func(row Row) error { return row.Scan(&holder, &term, &expires, &least, &joined, &orders, &url) },
			`SELECT holder, term, until, timeout_ms, (SELECT count(*) FROM gateways WHERE id = ?1 AND until > ?2),
				(SELECT count(*) FROM commands WHERE gateway = ?1 AND answered = 0 AND until > ?2),
				coalesce((SELECT url FROM buckets WHERE `+isCurrent+` LIMIT 1), '') FROM leader`, g.ID, now.UnixNano()); err != nil {
			return err
		}
		s.notePlace(url)
		m = fabric.Membership{Timeout: max(timeout, time.Duration(least)*time.Millisecond), NewSession: joined == 0}
		if orders > 0 {
			if m.Order, err = c.nextOrder(g.ID, now); err != nil {
				return err
			}
		}
		until := now.Add(m.Timeout).UnixNano()
		if err := c.Run(`INSERT INTO gateways VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
			ON CONFLICT (id) DO UPDATE SET pid = ?4, realtime = ?6, until = ?7,
				joined = CASE WHEN gateways.until > ?5 THEN gateways.joined ELSE ?5 END`,
			g.ID, g.Host, g.Mount, g.PID, now.UnixNano(), boolean(g.Realtime), until); err != nil {
			return err
		}
		if s.temporary {
			if err := c.Run("UPDATE layers SET modified = ? WHERE id = ?", now.UnixNano(), s.layer); err != nil {
				return err
			}
		}
		next := term
		if expires <= now.UnixNano() {
			next++
		} else if holder != g.ID {
			return nil
		}
		// If another gateway has changed the lease since it was read, that gateway wins.
		won, err := c.Affects("UPDATE leader SET holder = ?, term = ?, until = ? WHERE term = ? AND until = ?", g.ID, next, until, term, expires)
		if won {
			m.Term = uint64(next)
		}
		return err
	})
	return m, err
}

func boolean(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// Leave implements fabric.Fleet.
func (s *Store) Leave(ctx context.Context, id string) error {
	return s.write(ctx, func(c conn) error {
		c.Notify() // of the claims that end with the session
		return errors.Join(c.Run("DELETE FROM gateways WHERE id = ?", id), c.Run("UPDATE leader SET until = 0 WHERE holder = ?", id))
	})
}

// Gateways implements fabric.Fleet.
func (s *Store) Gateways(ctx context.Context) (gateways []fabric.Gateway, err error) {
	err = s.read(ctx, func(c conn) error {
		now, err := c.Now()
		if gateways = nil; err != nil {
			return err
		}
		return c.Each(func(row Row) error {
			var (
				g                        fabric.Gateway
				joined, realtime, leases int64
			)
			err := row.Scan(&g.ID, &g.Host, &g.Mount, &g.PID, &joined, &realtime, &leases)
			g.Joined, g.Realtime, g.Leader = time.Unix(0, joined).UTC(), realtime != 0, leases != 0
			gateways = append(gateways, g)
			return err
		}, `SELECT id, host, mount, pid, joined, realtime, (SELECT count(*) FROM leader WHERE holder = id AND until > ?1)
			FROM gateways WHERE until > ?1 ORDER BY joined`, now.UnixNano())
	})
	return gateways, err
}

// Maintain implements fabric.Fleet. The term is checked last, by a write to the
// lease, which keeps a successor out until the round has committed. The scheduled
// snapshots follow, which two leaders could make without harm.
func (s *Store) Maintain(ctx context.Context, term uint64) (more bool, err error) {
	err = s.write(ctx, func(c conn) (err error) {
		if s.maintain != nil {
			if more, err = s.maintain(c); err != nil {
				return err
			}
		}
		now, err := c.Now()
		if err == nil {
			err = c.Run("DELETE FROM gateways WHERE until <= ?", now.UnixNano())
		}
		if err != nil {
			return err
		}
		leads, err := c.Affects("UPDATE leader SET term = term WHERE term = ? AND until > ?", int64(term), now.UnixNano())
		if err == nil && !leads {
			return fmt.Errorf("%w: term %d is over", fabric.ErrNotLeader, term)
		}
		return err
	})
	if err != nil {
		return false, err
	}
	var untidy error
	if !more {
		untidy = s.startTidying()
	}
	due, err := s.runSchedules(ctx, !more)
	return more || due, errors.Join(err, s.refreshRoots(ctx, refreshEvery), untidy)
}
