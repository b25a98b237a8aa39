package promise

import (
	"context"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

const (
	chunkSize = chunkcache.ChunkSize
	// A reader is sequential once it has read longRun bytes, each read starting
	// within longRun of the last one's end: the kernel sends several at once.
	longRun = 256 << 10
	// maxAhead is how many chunks are fetched before a sequential reader gets to them.
	maxAhead  = 4
	maxTrails = 256
)

type trail struct{ end, run int64 }

func (n node) chunkKey(index int64) chunkcache.Key {
	return chunkcache.Key{Group: n.promise.group, File: n.place, Index: uint32(index)}
}

// loadCache adopts what an earlier process has cached, and drops the chunks of promises that are gone.
func (a *Actor) loadCache() {
	a.work(func(context.Context) func() {
		if err := a.Cache.Load(); err != nil {
			a.Recorder.Log.Warn().Err(err).Msg("the cache could not be listed")
		}
		return func() {
			a.cacheLoaded, a.listChanged = true, true
			_, groups := a.Cache.Stats()
			for _, p := range a.promises {
				if !p.destroyed() {
					delete(groups, p.group)
				}
			}
			for group := range groups {
				a.dropChunks(group)
			}
		}
	})
}

func (a *Actor) gatherChunks(whole part) {
	for rest := whole; len(rest.into) > 0; {
		length := min(len(rest.into), int(chunkSize-rest.offset%chunkSize))
		a.fromCache(part{rest.read, rest.offset, rest.into[:length]})
		rest.offset, rest.into = rest.offset+int64(length), rest.into[length:]
	}
	a.prefetch(whole.read.file, whole.offset, int64(len(whole.into)))
}

func (a *Actor) fromCache(p part) {
	key := p.read.file.chunkKey(p.offset / chunkSize)
	if !a.Cache.Has(key) {
		a.fromFetch(p)
		return
	}
	a.status.Cache.Hits++
	a.work(func(context.Context) func() {
		if a.Cache.Read(key, int(p.offset%chunkSize), p.into) == nil {
			p.filled()
			return nil
		}
		return func() {
			a.listChanged = true
			a.fromFetch(p)
		}
	})
}

// fromFetch has all who miss a chunk share one fetch.
func (a *Actor) fromFetch(p part) {
	index := p.offset / chunkSize
	f := a.chunks[p.read.file.chunkKey(index)]
	if f == nil {
		a.status.Cache.Misses++
		f = chunkFetch(p.read.file, index)
	} else {
		a.status.Cache.Merged++
	}
	a.await(f, p)
}

func chunkFetch(file node, index int64) *fetch {
	return &fetch{file: file, offset: index * chunkSize, length: int(min(chunkSize, file.Size-index*chunkSize)), key: new(file.chunkKey(index))}
}

func (a *Actor) prefetch(file node, offset, length int64) {
	p := file.promise
	if file.Size <= chunkSize || p.destroyed() {
		return
	}
	if p.trails == nil || len(p.trails) >= maxTrails {
		p.trails = map[uint32]trail{}
	}
	t := p.trails[file.place]
	if max(offset-t.end, t.end-offset) > longRun {
		t.run = 0
	}
	t = trail{end: offset + length, run: t.run + length}
	if p.trails[file.place] = t; t.run < longRun {
		return
	}
	// What is fetched ahead must leave room for what is being read: in the cache, and at the provider.
	current := (t.end - 1) / chunkSize
	last := min(current+min(maxAhead, a.status.Cache.BudgetBytes/chunkSize/4), (file.Size-1)/chunkSize)
	for index := current + 1; index <= last && p.from.session != nil && p.from.busy < window/2; index++ {
		if key := file.chunkKey(index); a.chunks[key] == nil && !a.Cache.Has(key) {
			a.status.Cache.Prefetched++
			a.enqueue(chunkFetch(file, index))
		}
	}
}

// save keeps its place in the provider's window, so that a slow disk slows the fetches.
func (a *Actor) save(f *fetch) {
	a.status.Cache.Writing++
	key, data := *f.key, f.data
	a.work(func(ctx context.Context) func() {
		err := a.Cache.Put(ctx, key, data)
		return func() {
			if err != nil && a.status.Cache.WriteErrors == 0 {
				a.Recorder.Log.Warn().Err(err).Msg("a chunk was not cached; .status counts any more")
			}
			if f.file.promise.destroyed() {
				a.dropChunks(key.Group)
			}
			a.status.Cache.Writing--
			a.listChanged = true
			a.retire(f)
		}
	})
}
