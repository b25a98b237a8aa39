package promises

import (
	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	chunkSize = chunkcache.ChunkSize
	// A reader is sequential once it has read longRun bytes, each read starting
	// within longRun of the last one's end: the kernel sends several at once.
	longRun = 256 << 10
	// maxAhead is how many chunks are fetched before a sequential reader gets to them.
	maxAhead   = 4
	maxStreams = 256
)

// The effects on the cache, and the events that follow them.
type (
	// ReadChunk is followed by ChunkFailed, if anything.
	ReadChunk struct {
		machine.IsEffect
		Key  chunkcache.Key
		Part Part
	}
	// ChunkFailed says that a chunk is gone or damaged.
	ChunkFailed struct {
		messages.OnCleanupLane
		Part Part
	}
	// StoreChunk is followed by Stored, whether or not it works. FirstError is set if no write has failed yet.
	StoreChunk struct {
		machine.IsEffect
		Key        chunkcache.Key
		Data       []byte
		FirstError bool
		Stored     *ChunkStored
	}
	// ChunkStored follows StoreChunk.
	ChunkStored struct {
		messages.OnCleanupLane
		fetch *fetch
	}
	// DropChunks removes those of a promise.
	DropChunks struct {
		machine.IsEffect
		Group uint64
	}
	// ChunksDropped follows DropChunks.
	ChunksDropped struct{ messages.OnCleanupLane }
	// CacheLoaded says that the cache knows what an earlier process has left in it.
	CacheLoaded struct{ messages.OnCleanupLane }
)

// stream is where a file was last read, and how much in sequence.
type stream struct{ end, run int64 }

func (r *Read) chunkKey(index int64) chunkcache.Key {
	return chunkcache.Key{Group: r.promise.group, File: r.File.Place, Index: uint32(index)}
}

func (r *Read) chunkFetch(index int64) *fetch {
	offset := index * chunkSize
	return &fetch{promise: r.promise, place: r.File.Place, offset: offset, length: int(min(chunkSize, r.size-offset)), key: new(r.chunkKey(index))}
}

// adoptCache drops the chunks of promises that are gone.
func (s *Machine) adoptCache() {
	s.cacheLoaded, s.listChanged = true, true
	_, groups := s.Cache.Stats()
	for r := range s.Live {
		delete(groups, r.group)
	}
	for group := range groups {
		s.dropChunks(group)
	}
	for _, whole := range s.beforeCache {
		s.gatherChunks(whole)
	}
	s.beforeCache = nil
}

func (s *Machine) dropChunks(group uint64) {
	if s.cacheLoaded {
		s.Emit(DropChunks{Group: group})
	}
}

func (s *Machine) gatherChunks(whole Part) {
	for rest := whole; len(rest.Into) > 0; {
		length := min(len(rest.Into), int(chunkSize-rest.Offset%chunkSize))
		if p, key := (Part{rest.Read, rest.Offset, rest.Into[:length]}), rest.Read.chunkKey(rest.Offset/chunkSize); s.Cache.Has(key) {
			s.status.Cache.Hits++
			s.Emit(ReadChunk{Key: key, Part: p})
		} else {
			s.fromFetch(p)
		}
		rest.Offset, rest.Into = rest.Offset+int64(length), rest.Into[length:]
	}
	s.prefetch(whole)
}

// fromFetch has all who miss a chunk share one fetch.
func (s *Machine) fromFetch(p Part) {
	index := p.Offset / chunkSize
	f := s.chunks[p.Read.chunkKey(index)]
	if f == nil {
		s.status.Cache.Misses++
		f = p.Read.chunkFetch(index)
	} else {
		s.status.Cache.Merged++
	}
	s.await(f, p)
}

func (s *Machine) prefetch(whole Part) {
	r, p, length := whole.Read, whole.Read.promise, int64(len(whole.Into))
	if r.size <= chunkSize || p.destroyed() {
		return
	}
	if p.streams == nil || len(p.streams) >= maxStreams {
		p.streams = map[uint32]stream{}
	}
	at := p.streams[r.File.Place]
	if max(whole.Offset-at.end, at.end-whole.Offset) > longRun {
		at.run = 0
	}
	at = stream{end: whole.Offset + length, run: at.run + length}
	p.streams[r.File.Place] = at
	if at.run < longRun {
		return
	}
	// What is fetched ahead must leave room for what is being read: in the cache, and at the provider.
	current := (at.end - 1) / chunkSize
	last := min(current+min(maxAhead, s.status.Cache.BudgetBytes/chunkSize/4), (r.size-1)/chunkSize)
	for index := current + 1; index <= last && p.from.conn != nil && p.from.busy < window/2; index++ {
		if key := r.chunkKey(index); s.chunks[key] == nil && !s.Cache.Has(key) {
			s.status.Cache.Prefetched++
			s.enqueue(r.chunkFetch(index))
		}
	}
}

// storeChunk keeps the fetch's place in the provider's window, so that a slow disk slows the fetches.
func (s *Machine) storeChunk(f *fetch) {
	s.status.Cache.Writing++
	s.Emit(StoreChunk{Key: *f.key, Data: f.data, FirstError: s.status.Cache.WriteErrors == 0, Stored: &ChunkStored{fetch: f}})
}

func (s *Machine) chunkStored(m *ChunkStored) {
	if m.fetch.promise.destroyed() {
		s.dropChunks(m.fetch.key.Group)
	}
	s.status.Cache.Writing--
	s.listChanged = true
	s.finish(m.fetch)
}
