package sqlstore

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// OrderScan implements fabric.Commands. It also drops the orders that have expired.
func (s *Store) OrderScan(ctx context.Context, order fabric.ScanOrder, lifetime time.Duration) error {
	text, err := json.Marshal(order)
	if err != nil {
		return err
	}
	return s.write(ctx, func(c conn) error {
		now, err := c.Now()
		return cmp.Or(err, c.Run("DELETE FROM commands WHERE until <= ?", now.UnixNano()),
			c.Run(`INSERT INTO commands SELECT id, ?1, host, mount, ?2, ?3, 0, 0, 0, '' FROM gateways WHERE until > ?4 ON CONFLICT DO NOTHING`,
				order.ID.String(), string(text), now.Add(lifetime).UnixNano(), now.UnixNano()))
	})
}

// nextOrder returns a gateway's oldest that has no result, or the zero one.
func (c conn) nextOrder(gateway string, now time.Time) (order fabric.ScanOrder, err error) {
	err = c.Each(func(row Row) error {
		var text string
		err := row.Scan(&text)
		if json.Unmarshal([]byte(text), &order) != nil { // one that is damaged must not end the heartbeats
			order = fabric.ScanOrder{}
		}
		return err
	}, "SELECT command FROM commands WHERE gateway = ? AND answered = 0 AND until > ? ORDER BY id LIMIT 1", gateway, now.UnixNano())
	return order, err
}

// ReportScan implements fabric.Commands.
func (s *Store) ReportScan(ctx context.Context, id fabric.OpID, r fabric.ScanResult) error {
	return s.write(ctx, func(c conn) error {
		return c.Run("UPDATE commands SET answered = 1, checked = ?, repaired = ?, error = ? WHERE gateway = ? AND id = ? AND answered = 0",
			r.Checked, r.Repaired, r.Error, r.Gateway, id.String())
	})
}

// ScanResults implements fabric.Commands.
func (s *Store) ScanResults(ctx context.Context, id fabric.OpID) (results []fabric.ScanResult, err error) {
	err = s.read(ctx, func(c conn) error {
		results = nil
		return c.Each(func(row Row) error {
			var (
				r        fabric.ScanResult
				answered int64
			)
			err := row.Scan(&r.Gateway, &r.Host, &r.Mount, &answered, &r.Checked, &r.Repaired, &r.Error)
			r.Answered = answered != 0
			results = append(results, r)
			return err
		}, "SELECT gateway, host, mount, answered, checked, repaired, error FROM commands WHERE id = ? ORDER BY host, mount", id.String())
	})
	return results, err
}
