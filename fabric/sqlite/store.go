// Package sqlite is the embedded store: one database, shared by any number of
// processes on one machine.
//
// Commits that arrive together share one transaction and one sync of the
// write-ahead log. The large chunks of files lie in a second file.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

const maxReaders = 4

// Store is a fabric.Backend on a SQLite file. It has every optional ability but
// fabric.Open and fabric.Handlers. Each process collects and compacts for itself, so the leader of
// its fleet only sees to snapshots.
type Store struct {
	*statements
	db *database
}

// statements keeps the embedded field out of the API.
type statements = sqlstore.Store

// database is the sqlstore.Engine.
type database struct {
	db   *sql.DB
	path string
	// file is what was opened. SQLite would go on writing to it once deleted.
	file     os.FileInfo
	readers  chan *conn // nil stands for a connection not opened yet
	writer   chan *writer
	jobs     chan *job
	notifier *notifier
	head     *headFile

	// converted is set if opening the store has put it in WAL mode.
	converted bool

	chunks    *chunkFile
	collector *collector
	closing   chan struct{}
}

// Open opens the store at path, and creates it and its directory, private to
// the user, if needed.
func Open(ctx context.Context, path string) (*Store, error) {
	s, err := open(ctx, path)
	if target, unresolved := filepath.EvalSymlinks(path); err != nil && unresolved == nil && (reserve{target}).releaseFor(err) {
		s, err = open(ctx, path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the store %s: %w", path, err)
	}
	return &Store{statements: sqlstore.New(s, nil, s.close), db: s}, nil
}

func open(ctx context.Context, path string) (*database, error) {
	path, err := createFile(path)
	if err != nil {
		return nil, err
	}
	file, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	pragmas := url.Values{"mode": {"rw"}, "_pragma": {"synchronous(FULL)", "journal_size_limit(16777216)", "temp_store(MEMORY)"}}
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: pragmas.Encode()}).String())
	if err != nil {
		return nil, err
	}
	db.SetMaxIdleConns(0) // a connection that failed is replaced, not reused
	c, err := openConn(ctx, db)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	var chunks *chunkFile
	converted, err := prepareSchema(ctx, c)
	if err == nil {
		err = whileBusy(ctx, func() (err error) {
			chunks, err = newChunkFile(c, path)
			return err
		})
	}
	if err != nil {
		return nil, errors.Join(err, c.close(), db.Close())
	}
	head := &headFile{path: path + "-head", database: file}
	_ = head.open(false) // the first commit creates it, or fails
	s := &database{
		head:      head,
		converted: converted,
		chunks:    chunks,
		path:      path,
		file:      file,
		db:        db,
		readers:   make(chan *conn, maxReaders),
		jobs:      make(chan *job),
		notifier:  &notifier{log: path + "-wal"},
		closing:   make(chan struct{}),
		writer:    make(chan *writer, 1),
	}
	for range maxReaders {
		s.readers <- nil
	}
	s.writer <- &writer{store: s, conn: c}
	s.collector = startCollector(s)
	return s, nil
}

// WasNotInWALMode reports whether Open found the store in another journal mode, and changed that.
func (s *Store) WasNotInWALMode() bool { return s.db.converted }

// createFile uses mknod because closing any descriptor of a file drops the
// locks that SQLite holds on it in this process.
func createFile(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	if err := unix.Mknod(path, unix.S_IFREG|0o600, 0); err != nil && !errors.Is(err, unix.EEXIST) {
		return "", err
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return "", errors.New("it is a directory; name a file in it")
	}
	return filepath.EvalSymlinks(path) // SQLite puts its log beside the real file
}

func (s *database) close() error {
	close(s.closing)
	s.collector.stop()
	err := (<-s.writer).disconnect()
	s.notifier.close()
	for range maxReaders {
		if c := <-s.readers; c != nil {
			err = errors.Join(err, c.close())
		}
	}
	return errors.Join(err, s.chunks.close(), s.head.close(), s.db.Close())
}

// Reset implements fabric.Resetter. A connection in use is dropped if it fails.
func (s *database) Reset(context.Context) (err error) {
	select {
	case w := <-s.writer:
		err = w.disconnect()
		s.writer <- w
	default:
	}
	for range maxReaders {
		select {
		case c := <-s.readers:
			if c != nil {
				err = errors.Join(err, c.close())
			}
			s.readers <- nil
		default:
		}
	}
	return err
}

// connect opens a connection to the file that the store began with.
func (s *database) connect(ctx context.Context) (*conn, error) {
	if err := s.checkFile(); err != nil {
		return nil, err
	}
	return openConn(ctx, s.db)
}

func (s *database) checkFile() error {
	if now, err := os.Stat(s.path); err != nil || !os.SameFile(now, s.file) {
		return fmt.Errorf("%w: %s was removed or replaced; put it back, or mount again", fabric.ErrUnavailable, s.path)
	}
	return nil
}

func errClosed() error { return fmt.Errorf("%w: it was closed", fabric.ErrUnavailable) }

// read runs query on one consistent view of the store.
func (s *database) read(ctx context.Context, query func(*conn) error) (err error) {
	var c *conn
	select {
	case c = <-s.readers:
	case <-s.closing:
		return errClosed()
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { s.readers <- c }()
	if c == nil {
		opened, err := s.connect(ctx)
		if err != nil {
			return err
		}
		c = opened
	}
	err = whileBusy(ctx, func() error {
		if err := c.run("BEGIN"); err != nil {
			return err
		}
		defer c.rollback()
		return query(c)
	})
	if resultCode(err) != 0 {
		err, c = errors.Join(err, c.close()), nil
	}
	return err
}
