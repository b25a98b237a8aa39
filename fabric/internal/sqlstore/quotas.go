package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// SetQuota implements fabric.Quotas. A new one holds up no writer while it counts: its
// rows take the changes first, and then get what one view shows to be missing from them.
func (s *Store) SetQuota(ctx context.Context, wanted fabric.Quota) (fabric.Quota, error) {
	if err := checkLimit(wanted.Limit); err != nil {
		return wanted, err
	}
	key := quotaKey{wanted.Layer, wanted.Space}
	for {
		var (
			seen    quotaRow
			missing fabric.Usage
		)
		err := s.baseView().readLong(ctx, func(c conn) (err error) {
			if seen, err = c.quota(key, ""); err == nil && seen.pending != 0 {
				missing, err = c.count(key)
				missing = missing.Minus(seen.Used)
			}
			return err
		})
		if err == nil {
			err = s.write(ctx, func(c conn) (err error) {
				wanted.Used, err = c.setLimit(key, wanted.Limit, seen.pending, missing)
				return err
			})
		}
		if !errors.Is(err, fabric.ErrNotFound) {
			return wanted, err
		}
		if err := s.write(ctx, func(c conn) error {
			if _, err := c.layer(key.layer); key.layer == "" || !errors.Is(err, fabric.ErrNotFound) {
				c.LockAll() // so that no commit is under way that has found no quota
			}
			return s.addQuota(c, key, rand.Int64()|1)
		}); err != nil {
			return wanted, err
		}
	}
}

func checkLimit(limit fabric.Usage) error {
	if min(limit.Bytes, limit.Inodes) < 0 || max(limit.Bytes, limit.Inodes) > fabric.MaxQuota {
		return fmt.Errorf("%w: a limit lies between 0, for none, and 2^60", fabric.ErrInvalid)
	}
	return nil
}

// addQuota makes the rows of one without limits or usage, unless they are there.
func (s *Store) addQuota(c conn, key quotaKey, pending int64) error {
	if _, err := c.quota(key, ""); !errors.Is(err, fabric.ErrNotFound) {
		return err
	}
	stripes := int64(1)
	if s.engine.Concurrent() {
		stripes = concurrentStripes
	}
	for stripe := range stripes {
		if err := c.Run("INSERT INTO quotas VALUES (?1, ?2, ?3, 0, 0, ?4, ?4, 0, ?5)", key.space, key.layer, stripe, fabric.MaxQuota/stripes, pending); err != nil {
			return err
		}
	}
	return nil
}

// setLimit adds what is missing from the attempt that is pending. It is ErrNotFound if another is.
func (c conn) setLimit(key quotaKey, limit fabric.Usage, pending int64, missing fabric.Usage) (used fabric.Usage, err error) {
	c.Lock()
	q, err := c.quota(key, c.ForUpdate(false))
	switch {
	case err != nil:
		return used, err
	case q.pending == pending:
		q.Used = q.Used.Plus(missing)
	case q.pending != 0:
		return used, fabric.ErrNotFound
	}
	q.Limit, q.pending = limit, 0
	return q.Used, c.spread(q)
}

// RemoveQuota implements fabric.Quotas.
func (s *Store) RemoveQuota(ctx context.Context, space, layer string) error {
	return s.write(ctx, func(c conn) error {
		c.LockAll()
		if _, err := c.quota(quotaKey{layer, space}, ""); err != nil {
			return err
		}
		return c.Run("DELETE FROM quotas WHERE space = ? AND layer = ?", space, layer)
	})
}

// Quotas implements fabric.Quotas.
func (s *Store) Quotas(ctx context.Context, spaces ...string) (quotas []fabric.Quota, err error) {
	condition, args := "WHERE pending = 0", []any{}
	if len(spaces) == 1 {
		condition, args = condition+" AND space = ?", append(args, spaces[0])
	}
	if s.layer != base {
		condition, args = condition+" AND layer = (SELECT name FROM layers WHERE id = ?)", append(args, s.layer)
	}
	var rows []quotaRow
	err = s.engine.ReadOne(ctx, func(c Conn) (err error) {
		rows, err = conn{Conn: c}.selectQuotas(condition, "", args...)
		return err
	})
	for _, q := range rows {
		if len(spaces) == 0 || slices.Contains(spaces, q.Space) {
			quotas = append(quotas, q.Quota)
		}
	}
	return quotas, err
}

func (s *scan) checkQuotas() error {
	quotas, err := s.selectQuotas("WHERE pending = 0", "")
	return applyAll(err, quotas, func(q quotaRow) error {
		held, err := s.count(q.key())
		if errors.Is(err, fabric.ErrDamaged) || errors.Is(err, fabric.ErrPartial) {
			return nil // the check of its snapshot reports that
		} else if err != nil || held == q.Used {
			return cmp.Or(err, s.ctx.Err())
		}
		problem := fmt.Sprintf("its quota counts %d bytes and %d inodes, and it holds %d and %d", q.Used.Bytes, q.Used.Inodes, held.Bytes, held.Inodes)
		s.report(Finding{
			Damage: fabric.Damage{Path: layout.Escape(q.Space), Layer: q.Layer, Problem: problem, Repair: "count again"},
			Mend:   func(c Conn) error { return conn{Conn: c}.recount("WHERE space = ? AND layer = ?", q.Space, q.Layer) },
		})
		return nil
	})
}

// refuseUpload ends an upload that cannot fit whatever it replaces, so that it does not fill the store first.
// Sent is the content so far, all of which a space in a layer, or in the base, is to hold.
func (c conn) refuseUpload(in part, sent int64) error {
	m, err := c.meterOf(in)
	if err != nil || m.key == nil {
		return err
	}
	q, err := c.quota(*m.key, "")
	if err != nil || sent <= max(q.capacity().Bytes, q.Used.Bytes) {
		return err
	}
	held := q.Used.Bytes
	if in.layer != base {
		if c, err = c.onLayerID(in.layer); err != nil {
			return err
		}
		g := c.graph()
		view, err := c.viewRoot(g, in.layer, in.space)
		if held = g.Growth(merkle.Empty(), view).Bytes; cmp.Or(err, g.Err()) != nil {
			return cmp.Or(err, g.Err())
		}
	}
	return q.refuse(fabric.Usage{Bytes: sent - held}, 0)
}
