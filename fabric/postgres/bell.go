package postgres

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// slowPoll finds the commits of a gateway that died before it could tell of them.
	slowPoll = time.Second
	// quickPoll stands in for the listener while that is broken.
	quickPoll = 50 * time.Millisecond
	// listenCheck is how long the listener may be silent before it is tested, or
	// broken before it is tried again.
	listenCheck = time.Second
	// ringPause is the least time between two notifications of one gateway.
	ringPause = 10 * time.Millisecond
)

// bell tells the readers of the feed, on all hosts, of a commit. It notifies
// afterwards: a transaction with a NOTIFY holds a lock on the whole server
// through its sync, and so could share that with no other.
type bell struct {
	db     *database
	due    chan struct{}
	rang   chan struct{} // closed when the ringer has ended
	stop   chan struct{}
	broken atomic.Bool
	listen func()

	mu   sync.Mutex
	rung chan struct{} // closed and replaced by each notification
}

func newBell(d *database) *bell {
	b := &bell{db: d, due: make(chan struct{}, 1), rang: make(chan struct{}), stop: make(chan struct{}), rung: make(chan struct{})}
	b.listen = sync.OnceFunc(func() { d.workers.Go(b.keepListening) })
	go b.keepRinging()
	return b
}

func (b *bell) announce(changed bool) {
	if changed {
		select {
		case b.due <- struct{}{}:
		default:
		}
	}
}

func (b *bell) keepRinging() {
	defer close(b.rang)
	ring := func() {
		ctx, cancel := context.WithTimeout(b.db.life, slowPoll)
		defer cancel()
		if conn, err := b.db.pool.Acquire(ctx); err == nil {
			_, _ = conn.Exec(ctx, "SET LOCAL synchronous_commit = off; NOTIFY fabricfs") // the readers poll too
			release(conn)
		}
	}
	for {
		select {
		case <-b.due:
			ring()
			time.Sleep(ringPause)
		case <-b.stop:
			if len(b.due) > 0 {
				ring()
			}
			return
		}
	}
}

// close lets a command that has made one commit tell of it.
func (b *bell) close() {
	close(b.stop)
	<-b.rang
	b.wake()
}

func (b *bell) wake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	close(b.rung)
	b.rung = make(chan struct{})
}

func (d *database) Bell() (<-chan struct{}, time.Duration) {
	b := d.bell
	b.listen()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.broken.Load() {
		return b.rung, quickPoll
	}
	return b.rung, slowPoll
}

func (d *database) Realtime() bool { return !d.bell.broken.Load() }

func (b *bell) keepListening() {
	for life := b.db.life; life.Err() == nil; {
		b.hear(life)
		b.broken.Store(true)
		b.wake()
		select {
		case <-time.After(listenCheck):
		case <-life.Done():
		}
	}
}

// hear returns when its connection fails.
func (b *bell) hear(life context.Context) {
	conn, err := pgx.ConnectConfig(life, b.db.pool.Config().ConnConfig)
	if err != nil {
		return
	}
	briefly := func(limit time.Duration, call func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(life, limit)
		defer cancel()
		return call(ctx)
	}
	defer briefly(listenCheck, conn.Close) //nolint:errcheck // it is broken, or no longer wanted
	// Listening again is also the test of a connection that has been silent.
	subscribe := func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "LISTEN fabricfs")
		return err
	}
	for err = briefly(defaultConnectTimeout, subscribe); err == nil; {
		b.broken.Store(false)
		b.wake()
		for err == nil {
			if err = briefly(3*listenCheck, func(ctx context.Context) error {
				_, err := conn.WaitForNotification(ctx)
				return err
			}); err == nil {
				b.wake()
			}
		}
		if errors.Is(err, context.DeadlineExceeded) {
			err = briefly(defaultConnectTimeout, subscribe)
		}
	}
}
