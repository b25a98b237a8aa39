package sqlite

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	codes "modernc.org/sqlite/lib"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

const (
	// maxGroup bounds how many jobs share a transaction.
	maxGroup = 64
	// compactEvery is the weight of commits between two compactions, and
	// keepChanges the number of changes that a compaction keeps.
	compactEvery = 4 << 20
	keepChanges  = 8192
)

// job is one caller's part of a write transaction.
type job struct {
	apply func(*writer) error
	err   error
	done  chan struct{}
}

func (j *job) finish(err error) {
	j.err = err
	close(j.done)
}

// write runs apply in a transaction, and returns once that is durable. The
// caller that gets the writer also runs the jobs of all that wait for it.
func (s *database) write(ctx context.Context, apply func(*writer) error) error {
	err := s.writeOnce(ctx, apply)
	if fabric.NothingApplied(err) && (reserve{s.path}).releaseFor(err) {
		return s.writeOnce(ctx, apply)
	}
	return err
}

func (s *database) writeOnce(ctx context.Context, apply func(*writer) error) error {
	j := &job{apply: apply, done: make(chan struct{})}
	select {
	case s.jobs <- j:
	case w := <-s.writer:
		w.runGroup(ctx, j)
	case <-s.closing:
		return errClosed()
	case <-ctx.Done():
		return errLocked(ctx)
	}
	<-j.done
	return j.err
}

// writer is the write connection, held by one caller at a time.
type writer struct {
	store *database
	conn  *conn // nil after a failure, until the next transaction
	// loggedWeight is the weight of the changes that the current transaction has logged.
	loggedWeight int
	// newest is the position of its last change. Notifies is set if readers are to
	// be notified without a change.
	newest   fabric.Seq
	notifies bool
}

func (w *writer) runGroup(ctx context.Context, first *job) {
	defer func() { w.store.writer <- w }()
	if err := whileBusy(ctx, func() error { return w.begin(ctx) }); errors.Is(err, fabric.ErrUnavailable) {
		first.finish(err)
		return
	} else if err != nil {
		w.fail([]*job{first}, beforeCommit(err))
		return
	}
	group := []*job{first}
	for more := true; more && len(group) < maxGroup; {
		select {
		case j := <-w.store.jobs:
			group = append(group, j)
		default:
			more = false
		}
	}
	w.transact(group)
}

func (w *writer) begin(ctx context.Context) error {
	select {
	case <-w.store.closing:
		return errClosed()
	case <-ctx.Done():
		return errLocked(ctx)
	default:
	}
	if w.conn == nil {
		c, err := w.store.connect(ctx)
		if err != nil {
			return err
		}
		w.conn = c
	} else if err := w.store.checkFile(); err != nil {
		return err
	}
	return w.conn.beginWrite()
}

func (w *writer) disconnect() error {
	if w.conn == nil {
		return nil
	}
	err := w.conn.close()
	w.conn = nil
	return err
}

func (w *writer) transact(group []*job) {
	w.newest, w.notifies = 0, false
	if len(group) == 1 {
		// Alone, a job needs no savepoint.
		if err := group[0].apply(w); fabric.NothingApplied(err) {
			w.conn.rollback()
			group[0].finish(err)
			return
		} else if err != nil {
			w.fail(group, beforeCommit(err))
			return
		}
	} else if err := w.applyEach(group); err != nil {
		w.fail(group, beforeCommit(err))
		return
	}
	if err := w.store.chunks.sync(); err != nil {
		w.fail(group, beforeCommit(err))
		return
	}
	if w.newest == 0 {
		_ = w.store.head.open(false) // another process may have made it by now; a mount's heartbeats come here
	}
	if w.newest != 0 {
		if err := w.store.head.set(w.newest); err != nil {
			w.fail(group, beforeCommit(ifFull(err)))
			return
		}
	}
	if err := w.conn.commit(); resultCode(err) == codes.SQLITE_FULL {
		w.fail(group, beforeCommit(err))
		return
	} else if err != nil {
		w.fail(group, fmt.Errorf("the commit may or may not have landed: %w", err))
		return
	}
	for _, j := range group {
		j.finish(j.err)
	}
	if w.loggedWeight > 0 || w.notifies {
		w.store.notifier.notify()
	}
	w.compactIfDue()
}

// applyEach confines a job's refusal to that job. It returns only the errors of
// SQLite itself, which may have ended the transaction.
func (w *writer) applyEach(group []*job) error {
	for _, j := range group {
		err := w.conn.run("SAVEPOINT job")
		if err == nil {
			err = j.apply(w)
		}
		if fabric.NothingApplied(err) {
			j.err, err = err, w.conn.run("ROLLBACK TO job")
		}
		if err != nil {
			return err
		}
		if err := w.conn.run("RELEASE job"); err != nil {
			return err
		}
	}
	return nil
}

// fail ends the group and drops the connection, and with it the transaction
// and whatever state made it fail.
func (w *writer) fail(group []*job, err error) {
	err = errors.Join(err, w.disconnect())
	for _, j := range group {
		j.finish(err)
	}
}

// compactIfDue compacts by chance, in proportion to what was logged, so that
// processes that each make one commit do their share too.
func (w *writer) compactIfDue() {
	due := rand.N(compactEvery) < w.loggedWeight
	w.loggedWeight = 0
	if !due || w.conn.beginWrite() != nil {
		return
	}
	// A failure costs only disk space until the next attempt.
	if sqlstore.Compact(&tx{conn: w.conn, store: w.store}, keepChanges) != nil || w.conn.commit() != nil {
		w.conn.rollback()
	}
}

// Ping implements fabric.Backend.
func (s *database) Ping(ctx context.Context) error {
	return s.write(ctx, func(w *writer) error {
		return w.conn.run("SELECT floor FROM feed")
	})
}
