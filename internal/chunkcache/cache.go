// Package chunkcache keeps checksummed chunks of files on disk, within a budget.
// The directory is all of its state: a process that starts after a crash adopts
// what it finds there. A Cache belongs to one process, whose actors may ask what it
// has, since its lock is never held across a call to the disk. A Shared one is a host's.
package chunkcache

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/publish"
)

// MinBudget has room for a chunk that is read and one that is written.
const MinBudget = 4 * ChunkSize

// reservationTTL is how long a write may hang before another takes its place.
const reservationTTL = time.Minute

// Error is a failure of the cache.
type Error string

func (e Error) Error() string { return string(e) }

// The failures.
const (
	ErrMissing Error = "the chunk is not cached"
	ErrCorrupt Error = "the cached chunk is damaged"
)

// Stats describes a cache.
type Stats struct {
	// Bytes is the disk space taken, by chunks that are being written too.
	Bytes                         int64
	Chunks                        int
	Evicted, Corrupt, WriteErrors uint64
}

// Cache is a directory of chunks.
type Cache struct {
	dir       *os.File
	publisher *publish.Dir
	budget    int64
	load      func() error

	mu     sync.Mutex // guards the rest
	room   sync.Cond  // signals the end of a write
	chunks map[Key]*list.Element
	// byAge holds each chunk, the one used longest ago first.
	byAge  list.List
	groups map[uint64]int64
	stats  Stats
}

type chunk struct {
	Key
	length int
}

// Open creates the directory if needed. Load must come before any other use.
func Open(path string, budget int64) (*Cache, error) {
	dir, err := openDir(path)
	if err != nil {
		return nil, err
	}
	c := &Cache{dir: dir, publisher: publish.In(dir), budget: max(budget, MinBudget), chunks: map[Key]*list.Element{}, groups: map[uint64]int64{}}
	c.publisher.Lifetime, c.room.L, c.load = reservationTTL, &c.mu, sync.OnceValue(c.adoptOrphans)
	return c, nil
}

func openDir(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot use the cache directory: %w", err)
	}
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot use the cache directory: %w", err)
	}
	return dir, nil
}

// Load adopts the chunks of an earlier process, once. Their sums are checked when they are read.
func (c *Cache) Load() error { return c.load() }

func (c *Cache) adoptOrphans() error {
	names, err := c.publisher.RemoveStaleTemps()
	for _, name := range names {
		var stat unix.Stat_t
		key, ours := parseName(name)
		if !ours || unix.Fstatat(c.fd(), name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil {
			continue
		}
		if length, ok := lengthOf(stat.Size); ok {
			c.releaseSpace(new(int64), &chunk{key, length})
		} else {
			c.unlink(key)
		}
	}
	c.reserveSpace(0) // the budget may have shrunk
	return err
}

func (c *Cache) fd() int { return int(c.dir.Fd()) }

// Has reports whether the chunk is there, as far as is known without reading it.
func (c *Cache) Has(key Key) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chunks[key] != nil
}

// Read fills into from an offset of a chunk. A chunk that fails is dropped.
func (c *Cache) Read(key Key, offset int, into []byte) error {
	c.mu.Lock()
	place := c.chunks[key]
	if place != nil {
		c.byAge.MoveToBack(place)
	}
	c.mu.Unlock()
	if place == nil {
		return ErrMissing
	}
	err := c.read(chunkAt(place), offset, into)
	if err == nil {
		return nil
	}
	c.mu.Lock()
	known := c.chunks[key] == place // or it was evicted meanwhile
	if known {
		c.forget(place)
	}
	if known && errors.Is(err, ErrCorrupt) {
		c.stats.Corrupt++
	}
	c.mu.Unlock()
	if known {
		c.unlink(key)
	}
	return err
}

func chunkAt(place *list.Element) chunk {
	ch, _ := place.Value.(chunk)
	return ch
}

func (c *Cache) read(ch chunk, offset int, into []byte) error {
	name := ch.name()
	file, err := openChunk(c.dir, name)
	if err != nil {
		return err
	}
	defer file.Close()
	return readChunk(file, name, ch.length, offset, into)
}

func openChunk(dir *os.File, name string) (*os.File, error) {
	fd, err := unix.Openat(int(dir.Fd()), name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMissing, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Put stores a chunk, in place of those used longest ago.
func (c *Cache) Put(ctx context.Context, key Key, data []byte) error {
	ch, name := chunk{key, len(data)}, key.name()
	c.publisher.Reap(time.Now())
	claimed := c.reserveSpace(footprint(ch.length))
	defer c.releaseSpace(claimed, nil)
	_, err := c.publisher.Publish(ctx, publish.File{
		Name:  name,
		Write: func(f *os.File) error { return writeChunk(f, name, data) },
		OnExisting: func() publish.Action {
			if c.read(ch, 0, make([]byte, ch.length)) != nil {
				return publish.Replace
			}
			return publish.Adopt
		},
		Announce: func() { c.releaseSpace(claimed, &ch) },
	})
	if err != nil && ctx.Err() == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stats.WriteErrors++
	}
	return err
}
