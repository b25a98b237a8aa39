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
	// slowPoll finds the commits of a gateway that died before it could send a notification.
	slowPoll = time.Second
	// quickPoll is the polling interval while the listener is broken.
	quickPoll = 50 * time.Millisecond
	// listenCheck is how long the listener may be silent before it is tested, or
	// broken before it is tried again.
	listenCheck = time.Second
	// notifyInterval is the least time between two notifications of one gateway.
	notifyInterval = 10 * time.Millisecond
)

// notifier tells the readers of the feed, on all hosts, of a commit. It notifies
// afterwards: a transaction with a NOTIFY holds a lock on the whole server
// through its sync, and so could not share that sync with other commits.
type notifier struct {
	db         *database
	due        chan struct{}
	senderDone chan struct{} // closed when sendLoop has ended
	stop       chan struct{}
	broken     atomic.Bool
	listen     func()

	mu      sync.Mutex
	changed chan struct{} // closed and replaced by each notification
}

func newNotifier(d *database) *notifier {
	n := &notifier{db: d, due: make(chan struct{}, 1), senderDone: make(chan struct{}), stop: make(chan struct{}), changed: make(chan struct{})}
	n.listen = sync.OnceFunc(func() { d.workers.Go(n.listenLoop) })
	go n.sendLoop()
	return n
}

func (n *notifier) notify(changed bool) {
	if changed {
		select {
		case n.due <- struct{}{}:
		default:
		}
	}
}

func (n *notifier) sendLoop() {
	defer close(n.senderDone)
	send := func() {
		ctx, cancel := context.WithTimeout(n.db.lifetime, slowPoll)
		defer cancel()
		if conn, err := n.db.pool.Acquire(ctx); err == nil {
			_, _ = conn.Exec(ctx, "SET LOCAL synchronous_commit = off; NOTIFY fabricfs") // the readers poll too
			release(conn)
		}
	}
	for {
		select {
		case <-n.due:
			send()
			time.Sleep(notifyInterval)
		case <-n.stop:
			if len(n.due) > 0 {
				send()
			}
			return
		}
	}
}

// close sends any pending notification, so that a command's only commit is announced.
func (n *notifier) close() {
	close(n.stop)
	<-n.senderDone
	n.wakeReaders()
}

func (n *notifier) wakeReaders() {
	n.mu.Lock()
	defer n.mu.Unlock()
	close(n.changed)
	n.changed = make(chan struct{})
}

func (d *database) Changed() (<-chan struct{}, time.Duration) {
	n := d.notifier
	n.listen()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.broken.Load() {
		return n.changed, quickPoll
	}
	return n.changed, slowPoll
}

func (d *database) Realtime() bool { return !d.notifier.broken.Load() }

func (n *notifier) listenLoop() {
	for lifetime := n.db.lifetime; lifetime.Err() == nil; {
		n.listenOnce(lifetime)
		n.broken.Store(true)
		n.wakeReaders()
		select {
		case <-time.After(listenCheck):
		case <-lifetime.Done():
		}
	}
}

// listenOnce returns when its connection fails.
func (n *notifier) listenOnce(lifetime context.Context) {
	conn, err := pgx.ConnectConfig(lifetime, n.db.pool.Config().ConnConfig)
	if err != nil {
		return
	}
	withTimeout := func(limit time.Duration, call func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(lifetime, limit)
		defer cancel()
		return call(ctx)
	}
	defer withTimeout(listenCheck, conn.Close) //nolint:errcheck // it is broken, or no longer wanted
	// Listening again is also the test of a connection that has been silent.
	subscribe := func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "LISTEN fabricfs")
		return err
	}
	for err = withTimeout(defaultConnectTimeout, subscribe); err == nil; {
		n.broken.Store(false)
		n.wakeReaders()
		for err == nil {
			if err = withTimeout(3*listenCheck, func(ctx context.Context) error {
				_, err := conn.WaitForNotification(ctx)
				return err
			}); err == nil {
				n.wakeReaders()
			}
		}
		if errors.Is(err, context.DeadlineExceeded) {
			err = withTimeout(defaultConnectTimeout, subscribe)
		}
	}
}
