// Package postgres is the store for a fleet: one PostgreSQL database, shared by
// gateways on any number of hosts.
//
// Commits to different pieces run side by side, each under a lock on its piece.
// NOTIFY only wakes the readers of the feed, who poll if it fails. The fleet's
// leader compacts and collects.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
	"github.com/fabricfs/fabricfs/internal/location"
)

const (
	// defaultConnections is few, since a server takes some hundreds from all gateways.
	defaultConnections = 8
	// defaultConnectTimeout lets a probe get past a host that does not answer.
	defaultConnectTimeout = 2 * time.Second
	// closeTimeout bounds the wait for connections to a server that is gone.
	closeTimeout = time.Second
)

// Store is a fabric.Backend on a PostgreSQL database. It has every optional
// ability but fabric.Open and fabric.Handlers.
type Store struct {
	*statements
	db *database
}

// statements keeps the embedded field out of the API.
type statements = sqlstore.Store

// database is the sqlstore.Engine.
type database struct {
	pool     *pgxpool.Pool
	notifier *notifier
	// statements maps SQL to its form with $1.
	statements sync.Map
	// lifetime ends with Close, and the workers with it.
	lifetime context.Context
	cancel   context.CancelFunc
	workers  sync.WaitGroup
	epoch    atomic.Pointer[epoch]
	// stallChecked is when it last looked for a stalled gateway.
	stallChecked atomic.Int64
}

// epoch is the time between two resets. Its end interrupts the transactions begun in it.
type epoch struct {
	over context.Context
	end  context.CancelFunc
}

func newEpoch() *epoch {
	over, end := context.WithCancel(context.Background())
	return &epoch{over, end}
}

var _ sqlstore.Engine = (*database)(nil)

// Open connects to the database at a URL, by libpq's rules, and creates the
// schema "fabricfs" in it if needed.
func Open(ctx context.Context, url string) (*Store, error) {
	return openStore(ctx, url, false)
}

// Reopen is Open for a database that was open a moment ago. It succeeds while the server is out of reach.
func Reopen(ctx context.Context, url string) (*Store, error) { return openStore(ctx, url, true) }

func openStore(ctx context.Context, url string, again bool) (*Store, error) {
	d, err := open(ctx, url, again)
	if err != nil {
		return nil, fmt.Errorf("cannot open the store %s: %w", location.Redact(url), err)
	}
	return &Store{statements: sqlstore.New(d, d.maintain, d.close), db: d}, nil
}

func open(ctx context.Context, url string, again bool) (*database, error) {
	cfg, err := configure(url)
	if err != nil {
		return nil, err
	}
	d := &database{}
	d.epoch.Store(newEpoch())
	d.lifetime, d.cancel = context.WithCancel(context.Background())
	d.pool, err = pgxpool.NewWithConfig(d.lifetime, cfg)
	if err != nil {
		d.cancel()
		return nil, err
	}
	d.notifier = newNotifier(d)
	err = d.prepareSchema(ctx)
	if _, unreachable := errors.AsType[*pgconn.ConnectError](err); err != nil && (!unreachable || !again) {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func configure(url string) (*pgxpool.Config, error) {
	cfg, err := parse(url)
	if err != nil {
		return nil, err
	}
	c := cfg.ConnConfig
	if !strings.Contains(url, "pool_max_conns") {
		cfg.MaxConns = defaultConnections
	}
	if !strings.Contains(url, "pool_max_conn_idle_time") {
		cfg.MaxConnIdleTime, cfg.HealthCheckPeriod = time.Minute, 15*time.Second
	}
	if c.ConnectTimeout == 0 {
		c.ConnectTimeout = defaultConnectTimeout
	}
	if c.ValidateConnect == nil { // of several hosts, only the primary is of use
		c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	// A dead connection is found by the first statement, which is then tried on another.
	cfg.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	c.OnNotice = recordWarning
	settings := sessionSettings(c.RuntimeParams) + ";" + timelineStatement()
	cfg.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		// The pool sets no limit, and keeps a place for the connection meanwhile.
		ctx, cancel := context.WithTimeout(ctx, c.ConnectTimeout)
		defer cancel()
		_, err := conn.Exec(ctx, settings)
		return err
	}
	return cfg, nil
}

// sessionSettings returns the statements for a new connection. A pooler would
// refuse them as parameters of the connection itself.
func sessionSettings(given map[string]string) string {
	// Every statement uses an index, and must keep doing so when a table that was small has grown.
	// A commit that stops waiting for its standby says so only in a warning.
	statements := `SET client_min_messages = warning; SET search_path = fabricfs; SET enable_seqscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
		SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') != 'remote_apply'`
	// These free the locks of a gateway that is cut off: between two statements, or in the middle of one.
	for name, value := range map[string]string{
		"idle_in_transaction_session_timeout": "5s", "tcp_keepalives_idle": "5", "tcp_keepalives_interval": "2", "tcp_keepalives_count": "5",
	} {
		if given[name] == "" && !strings.Contains(given["options"], name) {
			statements += fmt.Sprintf("; SET %s = '%s'", name, value)
		}
	}
	return statements
}

// Weaknesses returns the server's settings under which a commit may not survive a crash.
func (s *Store) Weaknesses(ctx context.Context) (settings []string, err error) {
	err = s.db.Read(ctx, func(c sqlstore.Conn) (err error) {
		settings, err = sqlstore.Column[string](c, "SELECT name::text::bytea FROM pg_settings WHERE name IN ('fsync', 'full_page_writes') AND setting = 'off'")
		return err
	})
	return settings, err
}

func (d *database) HeadAtMost() (fabric.Seq, bool) { return 0, false }

func (d *database) Concurrent() bool { return true }

// Ping writes, so that it also waits for a standby that commits would wait for.
func (d *database) Ping(ctx context.Context) error {
	return d.Write(ctx, func(c sqlstore.Conn) error {
		id := fabric.NewOpID()
		return c.Run("INSERT INTO receipts VALUES (?, NULL)", id[:])
	})
}

// Reset also takes the connections that are in use: calls that wait on dead ones
// could otherwise leave the pool with none for a probe.
func (d *database) Reset(context.Context) error {
	d.pool.Reset()
	d.epoch.Swap(newEpoch()).end()
	return nil
}

func (d *database) close() error {
	d.notifier.close()
	d.cancel()
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		d.workers.Wait()
		d.pool.Close()
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
	return nil
}
