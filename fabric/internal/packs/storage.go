// Package packs keeps chunks in object storage, many to an object, and reads them
// through a cache. It knows no database: its caller records where each chunk is.
package packs

import (
	"context"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/bucket"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

// parallel is how many requests one call has under way.
const parallel = 8

// Storage is a store's access to its buckets. It holds next to nothing until it is used.
type Storage struct {
	// Lifetime ends with Close.
	Lifetime context.Context
	end      context.CancelFunc
	workers  sync.WaitGroup

	encoder func() *zstd.Encoder
	decoder func() *zstd.Decoder
	blocks  blocks
	disk    disk

	traffic      bucket.Traffic
	hits, misses atomic.Uint64

	mu      sync.Mutex // guards the rest, and the start of workers
	env     []string
	clients map[string]*bucket.Client
	// known has the figures that are not counted elsewhere.
	known fabric.ChunkTraffic
}

// New returns one with the default settings.
func New() *Storage {
	s := &Storage{clients: map[string]*bucket.Client{}, encoder: sync.OnceValue(newEncoder), decoder: sync.OnceValue(newDecoder)}
	s.Lifetime, s.end = context.WithCancel(context.Background())
	return s
}

func newEncoder() *zstd.Encoder {
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(compressors), zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithWindowSize(filetree.ChunkSize), zstd.WithEncoderCRC(false)) // the options are valid
	return e
}

func newDecoder() *zstd.Decoder {
	d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(filetree.ChunkSize)) // likewise
	return d
}

// Configure comes before any other use.
func (s *Storage) Configure(settings fabric.ChunkSettings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.env, s.disk.parent, s.disk.size = settings.Env, settings.CacheDir, settings.CacheSize
}

// Go runs work, which has to end with Lifetime, unless that is over.
func (s *Storage) Go(work func()) (started bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Lifetime.Err() != nil {
		return false
	}
	s.workers.Go(work)
	return true
}

// Close waits for the workers.
func (s *Storage) Close() {
	s.mu.Lock()
	s.end()
	for _, client := range s.clients {
		defer client.Close()
	}
	s.mu.Unlock()
	s.workers.Wait()
	s.blocks.close()
	s.disk.close()
}

// Client returns that of a bucket's URL.
func (s *Storage) Client(url string) (*bucket.Client, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if client := s.clients[url]; client != nil {
		return client, nil
	}
	parsed, err := bucket.ParseURL(url)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, fabric.ErrDamaged)
	}
	env := s.env
	if env == nil {
		env = os.Environ()
	}
	client, err := bucket.New(parsed, env, &s.traffic)
	if err == nil {
		s.clients[url] = client
	}
	return client, err
}

// OpenCache describes the cache, which is otherwise opened by the first read.
func (s *Storage) OpenCache() fabric.ChunkCache {
	s.disk.use(func(*chunkcache.Shared) bool { return true })
	return s.disk.describe()
}

// SetPlace notes where the store puts content, for Traffic.
func (s *Storage) SetPlace(url string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.known.Place = url
}

// Traffic returns the figures so far.
func (s *Storage) Traffic() fabric.ChunkTraffic {
	s.mu.Lock()
	t := s.known
	s.mu.Unlock()
	t.Requests, t.Retries, t.SentBytes, t.ReceivedBytes = s.traffic.Requests.Load(), s.traffic.Retries.Load(), s.traffic.Sent.Load(), s.traffic.Received.Load()
	t.Cache = s.disk.describe()
	t.Cache.Hits, t.Cache.Misses = s.hits.Load(), s.misses.Load()
	return t
}

// decode returns a chunk's bytes: those that are stored, or else in buffer if they fit.
func (s *Storage) decode(l Location, stored, buffer []byte) (data []byte, err error) {
	if data = stored; checksum(stored) != l.Checksum {
		return nil, &DamageError{l.Pack, "has wrong bytes"}
	} else if l.Length < l.Size {
		data, err = s.decoder().DecodeAll(stored, buffer[:0:min(int64(cap(buffer)), l.Size)]) // which writes past the end if it has room
	}
	if err != nil || int64(len(data)) != l.Size {
		return nil, &DamageError{l.Pack, "has a chunk that cannot be decompressed"}
	}
	return data, nil
}
