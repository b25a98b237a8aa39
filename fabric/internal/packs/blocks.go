package packs

import (
	"slices"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

// A pack is fetched and cached in blocks, so that one request brings a small file's neighbours too.
const (
	blockSize = chunkcache.ChunkSize
	// maxBlocks bounds the memory for them. Read-ahead leaves a quarter of it to the reads that somebody waits for.
	maxBlocks = 64
	idleAfter = 10 * time.Second
)

// block is in memory. It is busy from the start of its fetch until it is on disk.
type block struct {
	key chunkcache.Key
	// data and err are set once fetched is closed.
	data    []byte
	err     error
	fetched chan struct{}
	ready   bool
	busy    bool
}

// blocks has those that are on their way, and the last that were used.
type blocks struct {
	mu sync.Mutex
	// byUse begins with the one used longest ago.
	byUse []*block
	// freed is closed when one stops being busy.
	freed chan struct{}
	idle  *time.Timer
}

func (b *blocks) find(key chunkcache.Key) int {
	return slices.IndexFunc(b.byUse, func(other *block) bool { return other.key == key })
}

func (b *blocks) isArriving(key chunkcache.Key) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := b.find(key)
	return i >= 0 && !b.byUse[i].ready
}

// read copies from a block that has arrived.
func (b *blocks) read(key chunkcache.Key, offset int64, into []byte) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := b.find(key)
	if i < 0 || !b.byUse[i].ready || offset+int64(len(into)) > int64(len(b.byUse[i].data)) {
		return false
	}
	found := b.byUse[i]
	copy(into, found.data[offset:])
	b.byUse = append(slices.Delete(b.byUse, i, i+1), found)
	return true
}

// claim returns the block, and whether the caller is to fetch it. If most are busy, it returns only a channel to wait on.
func (b *blocks) claim(key chunkcache.Key, length int64, most int) (_ *block, isNew bool, full <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.find(key); i >= 0 {
		return b.byUse[i], false, nil
	}
	oldest, busy := -1, 0
	for i, other := range slices.Backward(b.byUse) {
		if other.busy {
			busy++
		} else {
			oldest = i
		}
	}
	if busy >= most {
		if b.freed == nil {
			b.freed = make(chan struct{})
		}
		return nil, false, b.freed
	}
	fresh := &block{key: key, fetched: make(chan struct{}), busy: true}
	if len(b.byUse) == maxBlocks {
		fresh.data, b.byUse = b.byUse[oldest].data[:length], slices.Delete(b.byUse, oldest, oldest+1)
	} else {
		fresh.data = make([]byte, length, blockSize)
	}
	b.byUse = append(b.byUse, fresh)
	return fresh, true, nil
}

// arrive ends a block's fetch.
func (b *blocks) arrive(done *block, err error) {
	b.mu.Lock()
	done.err, done.ready = err, err == nil
	b.mu.Unlock()
	if err != nil {
		b.release(done)
	}
	close(done.fetched)
}

// release lets a block make way for another.
func (b *blocks) release(done *block) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if done.busy = false; !done.ready {
		b.byUse = slices.DeleteFunc(b.byUse, func(other *block) bool { return other == done })
	}
	if b.freed != nil {
		close(b.freed)
		b.freed = nil
	}
	if b.idle == nil {
		b.idle = time.AfterFunc(idleAfter, b.close)
	}
	b.idle.Reset(idleAfter)
}

// drop forgets one that has proved wrong.
func (b *blocks) drop(key chunkcache.Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.byUse = slices.DeleteFunc(b.byUse, func(other *block) bool { return other.key == key && other.ready })
}

// close frees the memory.
func (b *blocks) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byUse = slices.DeleteFunc(b.byUse, func(other *block) bool { return !other.busy }); b.idle != nil {
		b.idle.Stop()
	}
}
