package postgres

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

const (
	keepChanges   = 65536
	collectBudget = 256
	// layerLease is how long a layer counts as in use after its user has died.
	layerLease = 15 * time.Second
)

// maintain is a round of the leader's work. Compacting has rounds of its own,
// which hold no lock that a commit waits for.
func (d *database) maintain(c sqlstore.Conn) (more bool, err error) {
	if more, err = collect(c); more || err != nil {
		return more, err
	}
	return false, cmp.Or(c.Run("DELETE FROM layer_users WHERE until < clock_timestamp()"), sqlstore.DropAbandonedLayers(c), sqlstore.Compact(c, keepChanges))
}

func (d *database) Collect(ctx context.Context) (err error) {
	for more := true; more && err == nil; {
		err = d.Write(ctx, func(c sqlstore.Conn) (err error) {
			more, err = collect(c)
			return err
		})
	}
	return err
}

// collect frees some orphans, objects or chunks.
func collect(c sqlstore.Conn) (more bool, err error) {
	now, err := c.Now()
	if err != nil {
		return false, err
	}
	if expiry, expires, err := sqlstore.NextExpiry(c); err != nil {
		return false, err
	} else if expires && !expiry.After(now) {
		_, err := sqlstore.ReapOrphans(c, now, collectBudget)
		return true, err
	}
	if found, err := sqlstore.CollectObjects(c, now, collectBudget); found || err != nil {
		return true, err
	}
	deleted, err := sqlstore.Column[[]byte](c,
		"DELETE FROM chunks WHERE hash IN (SELECT hash FROM chunks WHERE refs = 0 LIMIT ? FOR UPDATE SKIP LOCKED) AND refs = 0 RETURNING hash", collectBudget)
	return len(deleted) > 0, cmp.Or(err, sqlstore.ForgetChunks(c, deleted))
}

// longReads is a lock that they all share.
const longReads = "long reads"

func (d *database) HasLongReads(ctx context.Context) (has bool, err error) {
	err = d.ReadOne(ctx, func(c sqlstore.Conn) error {
		return c.Each(func(row sqlstore.Row) error { return row.Scan(&has) }, "SELECT NOT pg_try_advisory_xact_lock(?)", lockKey(longReads))
	})
	return has, err
}

// Identity stays the same through a failover to a physical standby.
func (*database) Identity(c sqlstore.Conn) (identity string, err error) {
	err = c.Each(func(row sqlstore.Row) error { return row.Scan(&identity) },
		"SELECT (system_identifier || '/' || oid)::bytea FROM pg_control_system(), pg_database WHERE datname = current_database()")
	return identity, err
}

func (t *tx) InUse(layer sqlstore.LayerID) (bool, error) {
	users, err := sqlstore.Column[int64](t, "SELECT 1 FROM layer_users WHERE layer = ? AND until > clock_timestamp()", layer)
	return len(users) > 0, err
}

// Use holds a lease, which unlike a lock of the session outlasts a reconnection.
func (d *database) Use(c sqlstore.Conn, layer sqlstore.LayerID) (func() error, error) {
	id := rand.Text()
	renew := func(c sqlstore.Conn) error {
		return c.Run(`INSERT INTO layer_users VALUES (?, ?, clock_timestamp() + ?) ON CONFLICT (layer, id) DO UPDATE SET until = excluded.until`,
			layer, id, layerLease)
	}
	withTimeout := func(ctx context.Context, apply func(sqlstore.Conn) error) {
		ctx, cancel := context.WithTimeout(ctx, layerLease/5)
		defer cancel()
		_ = d.Write(ctx, apply) // the next renewal makes up for it, or the lease runs out
	}
	using, stop := context.WithCancel(d.lifetime)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(layerLease / 5):
				withTimeout(using, renew)
			case <-using.Done():
				return
			}
		}
	}()
	return func() error {
		stop()
		<-stopped
		withTimeout(d.lifetime, func(c sqlstore.Conn) error {
			return c.Run("DELETE FROM layer_users WHERE layer = ? AND id = ?", layer, id)
		})
		return nil
	}, renew(c)
}
