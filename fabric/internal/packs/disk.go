package packs

import (
	"context"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// disk is the host's cache of blocks. It is opened by its first use, and reads work without it.
type disk struct {
	parent string
	size   int64

	opening sync.Once
	// inUse keeps it from being closed.
	inUse sync.RWMutex
	cache *chunkcache.Shared
	dir   string
	// known is as of the last write.
	known atomic.Pointer[fabric.ChunkCache]
}

func (d *disk) open() (err error) {
	if d.parent == "" {
		if d.parent, err = statedir.Default(); err != nil {
			return err
		}
	}
	d.dir = filepath.Join(d.parent, "chunks")
	if err = statedir.Ensure(d.dir); err == nil {
		d.cache, err = chunkcache.OpenShared(d.dir, d.size)
	}
	return err
}

// use is false if there is no cache.
func (d *disk) use(work func(*chunkcache.Shared) bool) bool {
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	d.opening.Do(func() { d.note(d.open()) })
	return d.cache != nil && work(d.cache)
}

func (d *disk) note(err error) {
	now := &fabric.ChunkCache{Dir: d.dir}
	if d.cache != nil {
		usage := d.cache.Usage()
		now.Bytes, now.BudgetBytes = usage.Bytes, usage.Budget
	}
	if err != nil {
		now.Error = err.Error()
	}
	d.known.Store(now)
}

func (d *disk) describe() fabric.ChunkCache {
	if known := d.known.Load(); known != nil {
		return *known
	}
	return fabric.ChunkCache{}
}

func (d *disk) has(key chunkcache.Key) bool {
	return d.use(func(c *chunkcache.Shared) bool { return c.Has(key) })
}

func (d *disk) read(key chunkcache.Key, length, offset int64, into []byte) bool {
	return d.use(func(c *chunkcache.Shared) bool { return c.Read(key, int(length), int(offset), into) == nil })
}

func (d *disk) drop(key chunkcache.Key) {
	d.use(func(c *chunkcache.Shared) bool {
		c.Drop(key)
		return true
	})
}

// put goes on while the store is being closed, for the next process.
func (d *disk) put(key chunkcache.Key, data []byte) {
	d.use(func(c *chunkcache.Shared) bool {
		d.note(c.Put(context.Background(), key, data))
		return true
	})
}

func (d *disk) close() {
	d.inUse.Lock()
	defer d.inUse.Unlock()
	if d.opening.Do(func() {}); d.cache != nil {
		_ = d.cache.Close() // it holds nothing that the bucket lacks
		d.cache = nil
	}
}
