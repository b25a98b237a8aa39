package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

var (
	_ sqlstore.Engine = (*database)(nil)
	_ sqlstore.Conn   = (*tx)(nil)
)

// Read tries again if it meets a slot that was reused, as a slow read can.
func (s *database) Read(ctx context.Context, query func(sqlstore.Conn) error) (err error) {
	const attempts = 3
	for range attempts {
		if err = s.read(ctx, func(c *conn) error { return query(&tx{conn: c, store: s}) }); !errors.Is(err, sqlstore.ErrWrongBytes) {
			break
		}
	}
	return err
}

func (s *database) ReadOne(ctx context.Context, query func(sqlstore.Conn) error) error {
	return s.Read(ctx, query)
}

// ReadLong keeps slots from being reused, and packs from being deleted.
func (s *database) ReadLong(ctx context.Context, query func(sqlstore.Conn) error) error {
	var release func() error
	err := s.write(ctx, func(w *writer) (err error) { // so that no round of the collector is under way
		if release == nil {
			hasBucket := w.conn.one(func(*sql.Rows) error { return nil }, "SELECT 1 FROM buckets LIMIT 1") == nil
			release, err = s.lock(longReadByte, hasBucket)
		}
		return err
	})
	if release != nil {
		defer release() //nolint:errcheck // nothing was written
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil {
		return err
	}
	again := false
	err = s.read(ctx, func(c *conn) error {
		// That begins the view. A chunk file that has appeared by then has to be locked after all.
		_, err := sqlstore.Column[int64](&tx{conn: c}, "SELECT 1 FROM sqlite_schema LIMIT 1")
		_, missing := os.Stat(s.chunks.path)
		again = release == nil && missing == nil
		if again || err != nil {
			return err
		}
		return query(&tx{conn: c, store: s})
	})
	if again {
		return s.ReadLong(ctx, query)
	}
	return err
}

func (s *database) Write(ctx context.Context, apply func(sqlstore.Conn) error) error {
	return s.write(ctx, func(w *writer) error {
		t := &tx{conn: w.conn, store: s}
		err := apply(t)
		if err == nil && t.seq != 0 {
			w.loggedWeight += t.weight
			w.newest = t.seq
		}
		w.notifies = w.notifies || err == nil && t.notifies
		if err == nil && t.touchedChunks {
			s.collector.expectGarbage()
		}
		return err
	})
}

func (s *database) Changed() (<-chan struct{}, time.Duration) { return s.notifier.next() }

func (s *database) HeadAtMost() (fabric.Seq, bool) { return s.head.load() }

func (s *database) Concurrent() bool { return false }

func (s *database) Realtime() bool { return true }

// Locks on the bytes of the chunk file say what is in use: the first for ReadLong,
// and the others for the layer with that number. The kernel lifts a lock when its
// process ends, in whatever way.
const longReadByte = 0

func lockOf(at int64, kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: at, Len: 1}
}

func (s *database) lock(at int64, create bool) (release func() error, err error) {
	file, err := s.chunks.openDescriptor(create)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fabric.ErrRejected, err)
	}
	if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, lockOf(at, unix.F_RDLCK)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file.Close, nil
}

func (s *database) locked(at int64) (bool, error) {
	file, err := s.chunks.open(false)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("%w: %w", fabric.ErrRejected, err)
	}
	lock := lockOf(at, unix.F_WRLCK)
	err = unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, lock)
	return lock.Type != unix.F_UNLCK, err
}

func (s *database) HasLongReads(context.Context) (bool, error) { return s.locked(longReadByte) }

// Identity stays the same if the file is renamed, and through a restart, which may number the devices anew.
func (s *database) Identity(sqlstore.Conn) (string, error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, s.path, 0, unix.STATX_INO|unix.STATX_BTIME, &stat); err != nil {
		return "", fmt.Errorf("%w: %s: %w", fabric.ErrUnavailable, s.path, err)
	}
	return fmt.Sprintf("%d/%d.%d", stat.Ino, stat.Btime.Sec, stat.Btime.Nsec), nil
}

func (s *database) Use(_ sqlstore.Conn, layer sqlstore.LayerID) (func() error, error) {
	return s.lock(int64(layer), true)
}

// tx is one caller's part of a transaction. The write lock covers all, so it takes no other.
type tx struct {
	conn  *conn
	store *database
	// seq is the last position given out, and weight about the bytes written.
	seq           fabric.Seq
	weight        int
	touchedChunks bool
	notifies      bool
}

func (t *tx) Run(query string, args ...any) error {
	const rowWeight = 512
	t.weight += rowWeight
	for _, arg := range args {
		if blob, ok := arg.([]byte); ok {
			t.weight += len(blob)
		}
	}
	err := t.conn.run(query, args...)
	if isDuplicate(err) {
		return fmt.Errorf("%w: the operation is already settled, or has a thing twice", fabric.ErrRejected)
	}
	return err
}

func (t *tx) Affects(query string, args ...any) (bool, error) { return t.conn.affects(query, args...) }

func (t *tx) Each(scan func(sqlstore.Row) error, query string, args ...any) error {
	return t.conn.each(func(rows *sql.Rows) error { return scan(rows) }, query, args...)
}

func (t *tx) Queue(scan func(sqlstore.Row) error, query string, args ...any) error {
	return t.Each(scan, query, args...)
}

func (*tx) Flush() error { return nil }

func (*tx) ForUpdate(bool) string { return "" }

func (*tx) Lock(...string) {}

func (*tx) LockAll() {}

func (t *tx) NextSeq() (fabric.Seq, error) {
	var err error
	if t.seq == 0 {
		err = t.conn.one(func(rows *sql.Rows) error { return rows.Scan(&t.seq) }, "SELECT ifnull(max(seq), 0) FROM changes")
	}
	t.seq++
	return t.seq, err
}

// SkipTo has nothing to do: the next position follows the highest change.
func (*tx) SkipTo(fabric.Seq) error { return nil }

func (t *tx) CheckRoom() error { return reserve{t.store.path}.hold() }

func (t *tx) Notify() { t.notifies = true }

func (*tx) Now() (time.Time, error) { return time.Now(), nil }

func (t *tx) LocalChunks() sqlstore.LocalChunks {
	t.touchedChunks = true
	return chunks{t.conn, t.store.chunks}
}

func (t *tx) InUse(layer sqlstore.LayerID) (bool, error) { return t.store.locked(int64(layer)) }
