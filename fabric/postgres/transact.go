package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// attempts bounds how often a transaction that is known not to have committed is run.
const attempts = 4

// From the appendix "PostgreSQL Error Codes".
const (
	notNullViolation = "23502"
	uniqueViolation  = "23505"
	readOnly         = "25006"
	classRollback    = "40" // a deadlock, or a failure to serialise
	diskFull         = "53100"
	classLimit       = "54"
	noPrivilege      = "42501"
)

// inTransaction runs work in a transaction on a connection of the pool, which gets it back idle.
func (d *database) inTransaction(ctx context.Context, begin string, work func(*tx) error) (*tx, error) {
	conn, err := d.pool.Acquire(ctx)
	if err != nil {
		return &tx{failure: errNoConnection}, err
	}
	defer release(conn)
	ctx, interrupt := context.WithCancel(ctx)
	defer interrupt()
	defer context.AfterFunc(d.epoch.Load().over, interrupt)()
	t := &tx{db: d, ctx: ctx, conn: conn.Conn()}
	if begin != "" {
		t.queue(begin)
	}
	if err = work(t); t.conn.PgConn().TxStatus() != 'I' && !t.conn.IsClosed() {
		_, _ = t.conn.Exec(ctx, "ROLLBACK") // the pool drops a connection on which that fails
	}
	return t, err
}

// release takes a broken connection out of the pool. Left there, one to a server
// that does not answer would keep its place for the 15 seconds that closing it takes.
func release(conn *pgxpool.Conn) {
	if conn.Conn().IsClosed() {
		conn.Hijack()
	} else {
		conn.Release()
	}
}

var errNoConnection = errors.New("no connection")

// statementError returns the error if the server has refused a statement, and the connection is sound.
func statementError(err error) *pgconn.PgError {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.SeverityUnlocalized == "ERROR" {
		return refusal
	}
	return nil
}

// lostPosition reports a commit that was so late that its position in the feed was filled.
func lostPosition(failure error) bool {
	r := statementError(failure)
	return r != nil && r.TableName == "changes" && (r.Code == uniqueViolation || r.Code == notNullViolation)
}

// shouldRetry drops the connections if one has proved dead, or to lead to a
// server that is no longer the primary: the others are likely the same.
func (d *database) shouldRetry(ctx context.Context, failure error) bool {
	switch refusal := statementError(failure); {
	case failure == nil || errors.Is(failure, errNoConnection):
		return false
	case refusal == nil || refusal.Code == readOnly:
		d.pool.Reset()
		return ctx.Err() == nil
	default:
		return strings.HasPrefix(refusal.Code, classRollback) || lostPosition(failure)
	}
}

const beginRead = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

func (d *database) Read(ctx context.Context, query func(sqlstore.Conn) error) error {
	return d.read(ctx, beginRead, query)
}

// ReadOne takes one round trip, where Read takes a second to end its transaction.
func (d *database) ReadOne(ctx context.Context, query func(sqlstore.Conn) error) error {
	return d.read(ctx, "", query)
}

func (d *database) read(ctx context.Context, begin string, query func(sqlstore.Conn) error) (err error) {
	for range attempts {
		var t *tx
		if t, err = d.inTransaction(ctx, begin, func(t *tx) error { return query(t) }); !d.shouldRetry(ctx, t.failure) {
			break
		}
	}
	return err
}

func (d *database) ReadLong(ctx context.Context, query func(sqlstore.Conn) error) error {
	_, err := d.inTransaction(ctx, beginRead, func(t *tx) error {
		t.queue("SET LOCAL idle_in_transaction_session_timeout = 0")
		t.queue("SELECT pg_advisory_xact_lock_shared(?)", lockKey(longReads))
		return query(t)
	})
	return err
}

// Write knows that nothing was applied if COMMIT was not sent, or if the server
// refused a statement before it. Whatever else goes wrong leaves the outcome unknown.
func (d *database) Write(ctx context.Context, apply func(sqlstore.Conn) error) error {
	defer d.watchForStall(ctx)()
	for attempt, alone := 1, false; ; attempt++ {
		var unknown bool
		t, err := d.inTransaction(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED", func(t *tx) (err error) {
			t.exclusive = alone
			if err = apply(t); err == nil {
				unknown, err = t.commit()
			}
			return err
		})
		switch {
		case unknown:
			d.shouldRetry(ctx, t.failure)
			return fmt.Errorf("the commit may or may not have landed: %s", err.Error())
		case err == nil:
			d.notifier.notify(len(t.positions) > 0 || t.notifies)
			return nil
		}
		d.fillPositions(t.positions)
		// A commit that was too slow to keep its feed position runs exclusively, so that none can pass it.
		if alone = alone || lostPosition(t.failure); !d.shouldRetry(ctx, t.failure) || attempt == attempts {
			return notApplied(err)
		}
	}
}

const warned = "fabricfs warning"

// recordWarning detects the warning that a commit has stopped waiting for its
// standby, after which the server reports success.
func recordWarning(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if data := conn.CustomData(); notice.SeverityUnlocalized == "WARNING" && data != nil {
		data[warned] = notice.Message
	}
}

func (t *tx) commit() (unknown bool, err error) {
	if err := errors.Join(t.failure, t.ctx.Err()); err != nil {
		return false, err
	}
	notes, reached := t.conn.PgConn().CustomData(), false
	delete(notes, warned)
	t.queue("SELECT").Exec(func(pgconn.CommandTag) error {
		reached = true
		return nil
	})
	t.queue("COMMIT")
	if err := t.Flush(); err != nil {
		return reached || statementError(err) == nil, err
	}
	if warning, ok := notes[warned]; ok {
		return true, fmt.Errorf("%v", warning)
	}
	return false, nil
}

// fillPositions fills the positions of a commit that failed, so that the feed need not wait for them.
func (d *database) fillPositions(positions []fabric.Seq) {
	if len(positions) == 0 {
		return
	}
	d.workers.Go(func() {
		ctx, cancel := context.WithTimeout(d.lifetime, time.Second)
		defer cancel()
		d.notifier.notify(d.Write(ctx, func(c sqlstore.Conn) error { return sqlstore.Fill(c, positions) }) == nil)
	})
}

// notApplied classifies an error of a transaction that was never committed.
func notApplied(err error) error {
	kind := fabric.ErrUnavailable
	switch refusal := statementError(err); {
	case fabric.NothingApplied(err):
		return err
	case refusal == nil:
	case refusal.Code == diskFull:
		kind = fabric.ErrFull
	case refusal.Code == uniqueViolation && refusal.TableName == "receipts":
		return fmt.Errorf("%w: the operation is already settled", fabric.ErrRejected)
	case refusal.Code == uniqueViolation || refusal.Code == noPrivilege || strings.HasPrefix(refusal.Code, classLimit):
		kind = fabric.ErrRejected
	}
	return fmt.Errorf("%w: %w", kind, err)
}
