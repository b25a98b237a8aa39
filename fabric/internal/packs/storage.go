// Package packs keeps chunks in object storage, many to an object, and reads them
// through a cache. It knows no database: its caller records where each chunk is.
package packs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/bucket"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/statedir"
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

	traffic      bucket.Traffic
	hits, misses atomic.Uint64

	mu       sync.Mutex // guards the rest, and the start of workers
	settings fabric.ChunkSettings
	clients  map[string]*bucket.Client
	// known has the figures that are not counted elsewhere.
	known fabric.ChunkTraffic

	openCache sync.Once
	cache     atomic.Pointer[chunkcache.Shared]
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
	s.settings = settings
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
	if cache := s.cache.Swap(nil); cache != nil {
		_ = cache.Close() // it holds nothing that the bucket lacks
	}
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
	env := s.settings.Env
	if env == nil {
		env = os.Environ()
	}
	client, err := bucket.New(parsed, env, &s.traffic)
	if err == nil {
		s.clients[url] = client
	}
	return client, err
}

// disk returns nil if there is no cache to be had. Reads then work without one.
func (s *Storage) disk() *chunkcache.Shared {
	s.openCache.Do(func() {
		s.mu.Lock()
		dir, size := s.settings.CacheDir, s.settings.CacheSize
		s.mu.Unlock()
		cache, dir, err := openCache(dir, size)
		s.cache.Store(cache)
		s.noteCache(dir, err)
	})
	return s.cache.Load()
}

// OpenCache describes the cache, which is otherwise opened by the first read.
func (s *Storage) OpenCache() fabric.ChunkCache {
	s.disk()
	return s.Traffic().Cache
}

func openCache(parent string, size int64) (cache *chunkcache.Shared, dir string, err error) {
	if parent == "" {
		if parent, err = statedir.Default(); err != nil {
			return nil, "", err
		}
	}
	dir = filepath.Join(parent, "chunks")
	if err = statedir.Ensure(dir); err == nil {
		cache, err = chunkcache.OpenShared(dir, size)
	}
	return cache, dir, err
}

func (s *Storage) noteCache(dir string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if dir != "" {
		s.known.Cache.Dir = dir
	}
	if s.known.Cache.Error = ""; err != nil {
		s.known.Cache.Error = err.Error()
	}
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
	t.Cache.Hits, t.Cache.Misses = s.hits.Load(), s.misses.Load()
	if cache := s.cache.Load(); cache != nil {
		usage := cache.Usage()
		t.Cache.Bytes, t.Cache.BudgetBytes = usage.Bytes, usage.Budget
	}
	return t
}

// failure is a bucket's error, of a kind that package fabric has.
type failure struct {
	error
	kind fabric.Error
}

func (f failure) Unwrap() []error { return []error{f.kind, f.error} }

// Failure gives an error of a bucket its kind, and records it. It passes others on.
func (s *Storage) Failure(err error) error {
	cause, isBuckets := errors.AsType[*bucket.Error](err)
	if !isBuckets || fabric.NothingApplied(err) {
		return err
	}
	kind := fabric.ErrBucket
	if cause.Kind == bucket.ErrDenied {
		kind = fabric.ErrBucketDenied
	} else if cause.Kind == bucket.ErrSlow {
		kind = fabric.ErrBucketSlow
	}
	return s.Record(failure{err, kind})
}

// Record makes an error the last one in Traffic, and returns it.
func (s *Storage) Record(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.known.Failures++
	s.known.LastError, s.known.LastErrorAt = err.Error(), time.Now().UTC().Truncate(time.Millisecond)
	return err
}

// Missing is the problem of an object that is not there.
const Missing = "is missing"

// DamageError is a chunk that is not in its pack as it should be.
type DamageError struct {
	Pack
	// Problem completes "the object".
	Problem string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the object %s %s: %s", e.Path(), e.Problem, fabric.ErrDamaged.Error())
}

func (*DamageError) Unwrap() error { return fabric.ErrDamaged }

// Path returns the object's URL.
func (p Pack) Path() string {
	url, _ := bucket.ParseURL(p.URL)
	return url.Place() + "/" + p.Name.Key()
}

// damageOf returns nil for a failure that says nothing of the pack.
func damageOf(p Pack, err error) error {
	if errors.Is(err, bucket.ErrMissing) {
		return &DamageError{p, Missing}
	} else if errors.Is(err, bucket.ErrShort) {
		return &DamageError{p, "is cut short"}
	}
	return nil
}

// decode returns a chunk's bytes: those that are stored, or else in buffer if they fit.
func (s *Storage) decode(l Location, stored, buffer []byte) (data []byte, err error) {
	if data = stored; checksum(stored) != l.Checksum {
		return nil, &DamageError{l.Pack, "has wrong bytes"}
	} else if l.Length < l.Size {
		data, err = s.decoder().DecodeAll(stored, buffer[:0])
	}
	if err != nil || int64(len(data)) != l.Size {
		return nil, &DamageError{l.Pack, "has a chunk that cannot be decompressed"}
	}
	return data, nil
}
