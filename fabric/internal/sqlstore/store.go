// Package sqlstore is the part of a store that is the same on SQLite and PostgreSQL:
// the tables' meaning, and the statements, which are in the SQL that both speak.
// An Engine brings the transactions, the locks and the bytes of the chunks that are in no bucket.
//
// A commit appends its patches to a log that is also the change feed, so its
// cost follows the size of the change. A cell's snapshot is rewritten once its
// log outweighs it.
package sqlstore

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// Engine is a database.
type Engine interface {
	// Read runs query on one consistent view. It may run it again.
	Read(ctx context.Context, query func(Conn) error) error
	// ReadOne is Read for a single statement, which needs no transaction around it.
	ReadOne(ctx context.Context, query func(Conn) error) error
	// ReadLong is Read for a query that may take hours, and is run once.
	ReadLong(ctx context.Context, query func(Conn) error) error
	// Write runs apply in a transaction, and returns once that is durable. It
	// may run it again. Its errors are as those of fabric.Backend's Commit.
	Write(ctx context.Context, apply func(Conn) error) error
	// Changed returns a channel that is closed when the feed may have grown, and
	// how long to wait for that before polling anyway.
	Changed() (changed <-chan struct{}, poll time.Duration)
	// HeadAtMost is NewestAtMost of fabric.Newest.
	HeadAtMost() (fabric.Seq, bool)
	// Concurrent reports whether transactions overlap, and so may commit out of
	// the order of their changes.
	Concurrent() bool
	// Use marks a layer as in use, until release is called or the process ends.
	Use(c Conn, layer LayerID) (release func() error, err error)
	// Ping is that of fabric.Backend.
	Ping(ctx context.Context) error
	// Reset is that of fabric.Resetter.
	Reset(ctx context.Context) error
	// Realtime is that of fabric.Polling.
	Realtime() bool
	// Collect frees all that is due of orphans, objects and chunks.
	Collect(ctx context.Context) error
	// HasLongReads reports whether any process is in ReadLong.
	HasLongReads(ctx context.Context) (bool, error)
	// Identity is the same for all that use the database, and another for a copy of it.
	Identity(c Conn) (string, error)

	// CheckSchema compares the tables and indexes with those of a new store.
	CheckSchema(c Conn, report func(Finding)) error
	// CheckStorage checks what only this engine has. Unless it is to be thorough, it reads little.
	CheckStorage(c Conn, thorough bool, report func(Finding)) error
	// CheckChunk reports a repair for a chunk that cannot be read, if there is one.
	CheckChunk(c Conn, hash filetree.Hash, report func(Finding))
	// OverrideIDs returns the clause that lets an INSERT give a layer's ID.
	OverrideIDs() string
}

// ChunkError is a kind of fabric.ErrDamaged.
type ChunkError string

// The errors of reading a chunk. The first is no ErrNotFound: a chunk that is missing does not make its file so.
const (
	ErrMissingChunk ChunkError = "is missing"
	ErrWrongBytes   ChunkError = "does not have its digest"
	// ErrPacked is from LocalChunks, and no damage if a pack has the chunk.
	ErrPacked ChunkError = "is not in the database"
)

func (e ChunkError) Error() string { return "a chunk " + string(e) + ": " + fabric.ErrDamaged.Error() }

func (ChunkError) Unwrap() error { return fabric.ErrDamaged }

// Row is one of a query's.
type Row interface{ Scan(into ...any) error }

// Conn is one transaction. Parameters are written ? or ?1.
type Conn interface {
	// Run may put a statement off until the next query, or the commit, and fail there.
	Run(query string, args ...any) error
	// Affects runs a statement, and reports whether it changed a row.
	Affects(query string, args ...any) (bool, error)
	// Each must not be called from its own scan.
	Each(scan func(Row) error, query string, args ...any) error
	// Queue is Each, but may put the query off until the next one, and fail there. That saves a round trip.
	Queue(scan func(Row) error, query string, args ...any) error
	// Flush runs what has been put off.
	Flush() error
	// ForUpdate returns the clause that has a query lock its rows, and wait for or skip those that others have locked.
	ForUpdate(skip bool) string
	// Lock keeps other writers from the things named, and LockAll from everything,
	// until the end. One of them comes first in a transaction that needs it.
	Lock(names ...string)
	LockAll()
	// NextSeq returns a position that no other change has, later than all so far.
	NextSeq() (fabric.Seq, error)
	// SkipTo has NextSeq go on after a position, unless it is further already.
	SkipTo(position fabric.Seq) error
	// CheckRoom comes before a write that adds data. It is ErrFull if the room that is left is for removing some.
	CheckRoom() error
	// Notify has the commit close the channels from Changed, as a commit with changes does.
	Notify()
	// Now reads the database's clock.
	Now() (time.Time, error)
	LocalChunks() LocalChunks
	InUse(layer LayerID) (bool, error)
}

// conn has the statements.
type conn struct {
	Conn
	// cache may be nil. Under is set for work on a layer that stands on snapshots.
	cache *merkle.Cache
	under *ground
	// content is nil where no chunk is read or added.
	content *content
}

// one is Each for a query that must find a row, or else is fabric.ErrNotFound.
func (c conn) one(scan func(Row) error, query string, args ...any) error {
	missing := error(fabric.ErrNotFound)
	if err := c.Each(func(row Row) error {
		missing = nil
		return scan(row)
	}, query, args...); err != nil {
		return err
	}
	return missing
}

// Column returns the rows of a query that has one.
func Column[Value any](c Conn, query string, args ...any) (values []Value, err error) {
	err = c.Each(func(row Row) error {
		values = append(values, *new(Value))
		return row.Scan(&values[len(values)-1])
	}, query, args...)
	return values, err
}

// shared is what all views of a database have in common.
type shared struct {
	engine Engine
	// maintain, if set, is a round of the leader's work.
	maintain func(c Conn) (more bool, err error)
	cache    *merkle.Cache
	// remote, if set, has the parts of snapshots that this store lacks.
	remote *Store
	// longRead admits one reader that also writes. Several could use up the connections.
	longRead chan struct{}
	feed     *sharedFeed
	bucketAccess
}

// Store is one view of a database: the base, a layer or a snapshot.
type Store struct {
	*shared
	layer LayerID
	under *ground
	// temporary is set for a layer that is collected unless its heartbeats go on.
	temporary bool
	// follows is the space of a view from ForSpace.
	follows string
	close   func() error
	// cachedHead is the head as of the feed's last reading.
	cachedHead atomic.Pointer[cachedHead]
	wanted     wantedSeq
}

var (
	_ fabric.Backend  = (*Store)(nil)
	_ fabric.Receipts = (*Store)(nil)
	_ fabric.Resetter = (*Store)(nil)
	_ fabric.Polling  = (*Store)(nil)
	_ fabric.Versions = (*Store)(nil)
	_ fabric.Files    = (*Store)(nil)
	_ fabric.Layers   = (*Store)(nil)
	_ fabric.Archives = (*Store)(nil)
	_ fabric.Fsck     = (*Store)(nil)
	_ fabric.Fleet    = (*Store)(nil)
	_ fabric.Locks    = (*Store)(nil)
	_ fabric.Newest   = (*Store)(nil)

	_ fabric.Snapshots  = (*Store)(nil)
	_ fabric.Forks      = (*Store)(nil)
	_ fabric.History    = (*Store)(nil)
	_ fabric.Bulk       = (*Store)(nil)
	_ fabric.Workspaces = (*Store)(nil)
	_ fabric.Volumes    = (*Store)(nil)
	_ fabric.Shared     = (*Store)(nil)
	_ fabric.Quotas     = (*Store)(nil)
	_ fabric.Buckets    = (*Store)(nil)
)

// New returns the base of a database. Maintain is nil where the leader has no work.
func New(engine Engine, maintain func(Conn) (more bool, err error), closeEngine func() error) *Store {
	all := &shared{engine: engine, maintain: maintain, cache: merkle.NewCache(), longRead: make(chan struct{}, 1)}
	all.feed = &sharedFeed{reader: &Store{shared: all, layer: everyLayer}, followers: map[*follower]struct{}{}}
	all.init()
	return &Store{shared: all, close: sync.OnceValue(func() error {
		all.packs.Close()
		return closeEngine()
	})}
}

func (s *Store) baseView() *Store { return &Store{shared: s.shared} }

// onGround has work see the layer's last checkpoint.
func onGround(work func(conn) error) func(conn) error {
	return func(c conn) error {
		current, err := c.followCheckpoints()
		if err != nil {
			return err
		}
		return work(current)
	}
}

func (s *Store) read(ctx context.Context, query func(conn) error) error {
	return s.fetching(ctx, func() error { return s.content(ctx).transact(s.engine.Read, onGround(query)) })
}

// readOnce is for a query that cannot be run again.
func (s *Store) readOnce(ctx context.Context, query func(conn) error) error {
	return s.engine.ReadLong(ctx, func(c Conn) error { return onGround(query)(s.waiting(ctx, c)) })
}

// readLong lets the query write, in transactions of their own.
func (s *Store) readLong(ctx context.Context, query func(conn) error) error {
	select {
	case s.longRead <- struct{}{}:
		defer func() { <-s.longRead }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.fetching(ctx, func() error { return s.readOnce(ctx, query) })
}

func (s *Store) write(ctx context.Context, apply func(conn) error) error {
	return s.writeFile(ctx, nil, apply)
}

// writeFile is write for one that applies an operation on files, which may be nil.
func (s *Store) writeFile(ctx context.Context, op fabric.FileOp, apply func(conn) error) error {
	return s.fetching(ctx, func() error {
		k := s.content(ctx)
		if s.hasBucket.Load() {
			k.hashAhead(op)
		}
		return k.transact(s.engine.Write, func(c conn) error { return refuseIfDamaged(onGround(apply)(c)) })
	})
}

// Ping implements fabric.Backend.
func (s *Store) Ping(ctx context.Context) error { return s.engine.Ping(ctx) }

// Reset implements fabric.Resetter.
func (s *Store) Reset(ctx context.Context) error {
	if s.follows != "" && !s.feed.mayReset() {
		return nil
	}
	return s.engine.Reset(ctx)
}

// Realtime implements fabric.Polling.
func (s *Store) Realtime() bool { return s.engine.Realtime() }

// Close waits for the calls in progress, and releases the store.
func (s *Store) Close() error { return s.close() }
