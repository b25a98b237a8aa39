package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/fabricfs/fabricfs/fabric"
)

// conn is one connection with its prepared statements, used by one goroutine
// at a time. Statements run without a context: they wait for no lock, and
// interrupting one would roll back the commits that share its transaction.
type conn struct {
	sql        *sql.Conn
	statements map[string]*sql.Stmt
}

func openConn(ctx context.Context, db *sql.DB) (*conn, error) {
	c := &conn{statements: map[string]*sql.Stmt{}}
	err := whileBusy(ctx, func() (err error) {
		c.sql, err = db.Conn(ctx)
		return err
	})
	return c, err
}

func (c *conn) close() error {
	for _, statement := range c.statements {
		_ = statement.Close() // closing the connection reports what matters
	}
	return c.sql.Close()
}

func (c *conn) prepare(query string) (*sql.Stmt, error) {
	if statement, ok := c.statements[query]; ok {
		return statement, nil
	}
	statement, err := c.sql.PrepareContext(context.Background(), query)
	if err == nil {
		c.statements[query] = statement
	}
	return statement, err
}

func (c *conn) script(statements string) error {
	_, err := c.sql.ExecContext(context.Background(), statements)
	return err
}

func (c *conn) exec(query string, args ...any) (sql.Result, error) {
	statement, err := c.prepare(query)
	if err != nil {
		return nil, err
	}
	return statement.ExecContext(context.Background(), args...)
}

func (c *conn) run(query string, args ...any) error {
	_, err := c.exec(query, args...)
	return err
}

// affects runs a statement and reports whether it changed a row.
func (c *conn) affects(query string, args ...any) (bool, error) {
	result, err := c.exec(query, args...)
	if err != nil {
		return false, err
	}
	rows, err := result.RowsAffected()
	return rows > 0, err
}

func (c *conn) each(scan func(*sql.Rows) error, query string, args ...any) error {
	statement, err := c.prepare(query)
	if err != nil {
		return err
	}
	rows, err := statement.QueryContext(context.Background(), args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// one is each for a query that must find a row, or else is fabric.ErrNotFound.
func (c *conn) one(scan func(*sql.Rows) error, query string, args ...any) error {
	found := false
	err := c.each(func(rows *sql.Rows) error {
		found = true
		return scan(rows)
	}, query, args...)
	if err == nil && !found {
		return fabric.ErrNotFound
	}
	return err
}

func (c *conn) beginWrite() error { return c.run("BEGIN IMMEDIATE") }

func (c *conn) commit() error { return c.run("COMMIT") }

// rollback fails harmlessly if the transaction has ended.
func (c *conn) rollback() { _ = c.run("ROLLBACK") }

func resultCode(err error) int {
	var failure *driver.Error
	if errors.As(err, &failure) {
		return failure.Code() & 0xff
	}
	return codes.SQLITE_OK
}

func isDuplicate(err error) bool { return resultCode(err) == codes.SQLITE_CONSTRAINT }

func isBusy(err error) bool { return resultCode(err) == codes.SQLITE_BUSY }

// busyPause is the wait before asking for a lock again. It starts short, since
// a busy neighbour leaves only brief gaps between its transactions.
func busyPause(waited time.Duration) time.Duration {
	return 100*time.Microsecond + rand.N(min(time.Millisecond+waited/50, 20*time.Millisecond))
}

// whileBusy retries for as long as another connection holds the lock. SQLite's
// own busy handler would ignore the context.
func whileBusy(ctx context.Context, attempt func() error) error {
	for start := time.Now(); ; {
		if err := attempt(); !isBusy(err) {
			return err
		}
		select {
		case <-ctx.Done():
			return errLocked(ctx)
		case <-time.After(busyPause(time.Since(start))):
		}
	}
}

func errLocked(ctx context.Context) error {
	return fmt.Errorf("%w: another process keeps the database locked: %w", fabric.ErrUnavailable, ctx.Err())
}

// beforeCommit classifies an error of a transaction that was never committed.
func beforeCommit(err error) error {
	switch {
	case err == nil || fabric.NothingApplied(err):
		return err
	case resultCode(err) == codes.SQLITE_FULL:
		return fmt.Errorf("%w: %w", fabric.ErrFull, err)
	}
	return fmt.Errorf("%w: %w", fabric.ErrUnavailable, err)
}
