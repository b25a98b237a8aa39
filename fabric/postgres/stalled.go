package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// stallCheck is the least time between two looks for a stalled gateway.
const stallCheck = 500 * time.Millisecond

// A gateway that is frozen or cut off while it sends a statement or reads its rows
// keeps its locks: the server's limit on idle transactions does not apply, and a frozen
// host still answers keepalives. So whoever waits for those locks applies that limit.
const endStalled = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
	WHERE datname = current_database() AND usename = session_user AND state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite')
	AND clock_timestamp() - state_change > nullif(current_setting('idle_in_transaction_session_timeout')::interval, '0')
	AND pid IN (SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND application_name = current_setting('application_name'))`

// watchForStall does that while a write is slow, and in time for the write's deadline.
func (d *database) watchForStall(ctx context.Context) (stop func()) {
	stopped, first := make(chan struct{}), 2*stallCheck
	if deadline, limited := ctx.Deadline(); limited {
		first = min(first, time.Until(deadline)/2)
	}
	timer := time.AfterFunc(first, func() {
		for {
			d.endStalledSessions()
			select {
			case <-stopped:
				return
			case <-time.After(stallCheck):
			}
		}
	})
	return func() {
		timer.Stop()
		close(stopped)
	}
}

// endStalledSessions has a connection of its own, since all of the pool's may be waiting.
func (d *database) endStalledSessions() {
	last := d.stallChecked.Load()
	if time.Since(time.Unix(0, last)) < stallCheck || !d.stallChecked.CompareAndSwap(last, time.Now().UnixNano()) {
		return
	}
	ctx, cancel := context.WithTimeout(d.lifetime, defaultConnectTimeout)
	defer cancel()
	config := d.pool.Config().ConnConfig
	if conn, err := pgx.ConnectConfig(ctx, config); err == nil {
		_, _ = conn.Exec(ctx, sessionSettings(config.RuntimeParams)+";"+endStalled) // it is tried again
		_ = conn.Close(ctx)
	}
}
