package postgres

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// maxQueued bounds the statements that wait to be sent with the next query.
const maxQueued = 512

// tx is one transaction. Statements whose results nobody needs are sent with
// the next query, so a small commit takes three round trips.
type tx struct {
	db     *database
	ctx    context.Context
	conn   *pgx.Conn
	queued pgx.Batch
	// exclusive makes the first lock keep all other writers out.
	exclusive, locked bool
	// positions are those taken from the sequence.
	positions []fabric.Seq
	notifies  bool
	// failure is the first error from the database. All else is the caller's own.
	failure error
}

var _ sqlstore.Conn = (*tx)(nil)

// statement numbers the parameters with $.
func (d *database) statement(query string) string {
	if known, ok := d.statements.Load(query); ok {
		text, _ := known.(string)
		return text
	}
	count := 0
	text := regexp.MustCompile(`\?\d*`).ReplaceAllStringFunc(query, func(parameter string) string {
		count++
		if parameter == "?" {
			return "$" + strconv.Itoa(count)
		}
		return "$" + parameter[1:]
	})
	d.statements.Store(query, text)
	return text
}

func (t *tx) queue(query string, args ...any) *pgx.QueuedQuery {
	args = slices.Clone(args)
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = []byte(text)
		}
	}
	return t.queued.Queue(t.db.statement(query), args...)
}

func (t *tx) Flush() error {
	batch := t.queued
	t.queued = (pgx.Batch{})
	if t.failure == nil && batch.Len() > 0 {
		t.failure = t.conn.SendBatch(t.ctx, &batch).Close()
	}
	return t.failure
}

func (t *tx) Run(query string, args ...any) error {
	t.queue(query, args...)
	if t.queued.Len() >= maxQueued {
		return t.Flush()
	}
	return t.failure
}

func (t *tx) Affects(query string, args ...any) (affected bool, err error) {
	t.queue(query, args...).Exec(func(tag pgconn.CommandTag) error {
		affected = tag.RowsAffected() > 0
		return nil
	})
	err = t.Flush()
	return affected, err
}

func (t *tx) Each(scan func(sqlstore.Row) error, query string, args ...any) (refusal error) {
	t.queue(query, args...).Query(func(rows pgx.Rows) error {
		for refusal == nil && rows.Next() {
			refusal = scan(row{rows})
		}
		return nil
	})
	if err := t.Flush(); err != nil {
		return err
	}
	return refusal
}

func (t *tx) Queue(scan func(sqlstore.Row) error, query string, args ...any) error {
	t.queue(query, args...).Query(func(rows pgx.Rows) (err error) {
		for err == nil && rows.Next() {
			err = scan(row{rows})
		}
		return cmp.Or(err, rows.Err())
	})
	return t.failure
}

// row reads a bytea into a string too.
type row struct{ pgx.Rows }

func (r row) Scan(into ...any) error {
	targets := slices.Clone(into)
	for i, target := range into {
		if value := reflect.ValueOf(target).Elem(); value.Kind() == reflect.String {
			targets[i] = text{value}
		}
	}
	return r.Rows.Scan(targets...)
}

type text struct{ into reflect.Value }

// ScanBytes implements pgtype.BytesScanner.
func (t text) ScanBytes(data []byte) error {
	t.into.SetString(string(data))
	return nil
}

func (*tx) ForUpdate(skip bool) string {
	if skip {
		return " FOR UPDATE SKIP LOCKED"
	}
	return " FOR UPDATE"
}

func lockKey(name string) int64 {
	digest := sha256.Sum256([]byte("fabricfs " + name))
	return int64(binary.BigEndian.Uint64(digest[:]))
}

// Lock takes its locks in one order, so that two commits cannot wait for each
// other. All writers share a lock on everything, which LockAll has to itself.
func (t *tx) Lock(names ...string) {
	const most = 32 // the server has room for 64 to a connection
	if t.exclusive || len(names) > most {
		t.LockAll()
		return
	}
	var keys []int64
	if !t.locked {
		t.queue("SELECT pg_advisory_xact_lock_shared(?)", lockKey(""))
	}
	for _, name := range names {
		keys = append(keys, lockKey(name))
	}
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		t.queue("SELECT pg_advisory_xact_lock(?)", key)
	}
	t.locked = true
}

func (t *tx) LockAll() { t.queue("SELECT pg_advisory_xact_lock(?)", lockKey("")) }

func (t *tx) NextSeq() (seq fabric.Seq, err error) {
	if err = t.Each(func(row sqlstore.Row) error { return row.Scan(&seq) }, "SELECT nextval('positions')"); err == nil {
		t.positions = append(t.positions, seq)
	}
	return seq, err
}

// CheckRoom leaves the disk to the server.
func (*tx) CheckRoom() error { return nil }

func (t *tx) Notify() { t.notifies = true }

func (t *tx) Now() (now time.Time, err error) {
	err = t.Each(func(row sqlstore.Row) error { return row.Scan(&now) }, "SELECT clock_timestamp()")
	return now, err
}

func (t *tx) LocalChunks() sqlstore.LocalChunks { return chunks{t} }
