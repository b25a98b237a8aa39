package scenarios

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/fusegw/promise"
)

// The promised file is larger than the cache, so chunks are written and evicted all the time.
const (
	promisedSize    = 6<<20 + 1234
	cacheSize       = 4 << 20
	promiseReaders  = 2
	longestReadSize = 100 << 10
)

// behaviour is how a provider answers.
type behaviour int32

const (
	correct behaviour = iota
	silent
	tooShort
	tooLong
)

// promised is a provider with one file, and the readers that check it.
type promised struct {
	content   []byte
	provider  *promise.Provider
	path      atomic.Pointer[string]
	behaviour atomic.Int32
	// affected counts the fetches that were not answered correctly, and read the reads that succeeded.
	affected, read atomic.Int64

	stopping   atomic.Bool
	running    sync.WaitGroup
	mu         sync.Mutex
	violations []string
}

func (r *runner) promiseOptions() (p fusegw.Promises) {
	if r.scenario.promises {
		p.Cache, p.CacheSize = fusegw.CacheReadThrough, cacheSize
	}
	return p
}

func (r *runner) startPromise(ctx context.Context) error {
	if !r.scenario.promises {
		return nil
	}
	p := &promised{content: make([]byte, promisedSize)}
	_, _ = rand.NewChaCha8([32]byte{byte(r.Seed)}).Read(p.content) // it never fails
	if err := p.provide(ctx, r.dir); err != nil {
		return err
	}
	r.promised = p
	for i := range promiseReaders {
		random := rand.New(rand.NewPCG(r.Seed, uint64(1000+i)))
		p.running.Go(func() { p.keepReading(r, random) })
	}
	return nil
}

func (p *promised) provide(ctx context.Context, dir string) error {
	provider, err := promise.Connect(ctx, dir)
	if err != nil {
		return err
	}
	tree, err := provider.Commit(ctx, promise.Tree{Entries: []promise.Entry{{Path: "file", Mode: 0o444, Size: promisedSize}}, Source: p})
	if err != nil {
		provider.Close()
		return err
	}
	p.provider = provider
	p.path.Store(new(filepath.Join(tree.Path(), "file")))
	return nil
}

// ReadRange implements promise.Source.
func (p *promised) ReadRange(ctx context.Context, _ string, offset int64, length int) ([]byte, error) {
	how := behaviour(p.behaviour.Load())
	if how == correct {
		return p.content[offset:][:length], nil
	}
	p.affected.Add(1)
	switch how {
	case silent:
		<-ctx.Done()
		return nil, ctx.Err()
	case tooShort:
		return make([]byte, length-1), nil
	default:
		return make([]byte, length+1), nil
	}
}

// readAt bypasses the kernel's pages, which would hide the gateway.
func (p *promised) readAt(offset, length int) error {
	fd, err := syscall.Open(*p.path.Load(), syscall.O_RDONLY|syscall.O_DIRECT|syscall.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	got := make([]byte, length)
	n, err := syscall.Pread(fd, got, int64(offset))
	if err = errors.Join(err, syscall.Close(fd)); err == nil && (n == 0 || !bytes.Equal(got[:n], p.content[offset:][:n])) {
		p.violate("a read at %d of a promised file gave wrong bytes", offset)
	}
	return err
}

func (p *promised) keepReading(r *runner, random *rand.Rand) {
	for !p.stopping.Load() {
		start := time.Now()
		switch err := p.readAt(random.IntN(promisedSize), 1+random.IntN(longestReadSize)); {
		case time.Since(start) > r.bound():
			p.violate("a read of a promised file took %s", time.Since(start))
		case err == nil:
			p.read.Add(1)
		case r.scenario.tolerance == noErrors || !errors.Is(err, syscall.EIO) && !errors.Is(err, syscall.ETIMEDOUT):
			p.violate("a read of a promised file failed: %v", err)
		}
		time.Sleep(refusedPause) // the writers need the cores too
	}
}

func (p *promised) violate(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.violations) < 10 {
		p.violations = append(p.violations, fmt.Sprintf(format, args...))
	}
}

// stop returns what the readers have seen go wrong.
func (p *promised) stop() []string {
	if p == nil {
		return nil
	}
	p.stopping.Store(true)
	p.running.Wait()
	p.provider.Close()
	return p.violations
}

// awaitReads shows that the promise has recovered.
func (r *runner) awaitReads(ctx context.Context) error {
	if r.promised == nil {
		return nil
	}
	target := r.promised.read.Load() + 10
	return r.await(ctx, "the promised file can be read", func() bool { return r.promised.read.Load() >= target })
}

// failProvider has it answer wrongly, or die with reads waiting. Writes must go on meanwhile.
func failProvider(ctx context.Context, r *runner, n int) error {
	p, how := r.promised, []behaviour{silent, tooShort, tooLong}[n%3]
	before := p.affected.Load()
	p.behaviour.Store(int32(how))
	err := r.await(ctx, "reads meet the fault", func() bool { return p.affected.Load() > before })
	if err == nil {
		err = r.awaitProgress(ctx)
	}
	p.behaviour.Store(int32(correct))
	if how != silent || err != nil {
		return err
	}
	p.provider.Close()
	return p.provide(ctx, r.dir)
}

func killPromises(ctx context.Context, r *runner, _ int) error {
	return r.injectAt(ctx, fusegw.Kill, "promise", r.scenario.stages()[0])
}

// rotCache flips bytes in the chunks on disk, cuts them short, or removes them.
func rotCache(ctx context.Context, r *runner, n int) error {
	cache := r.gateway.Status().Promises.Cache
	return r.awaitStatus(ctx, "the damage is found", func(s fusegw.Status) bool {
		paths, _ := filepath.Glob(filepath.Join(cache.Dir, "*.chunk"))
		for _, path := range paths { // each may be evicted at any moment
			switch n % 3 {
			case 0:
				if file, err := os.OpenFile(path, os.O_WRONLY, 0); err == nil {
					_, _ = file.WriteAt(bytes.Repeat([]byte("rot"), 1<<10), r.random.Int64N(1<<20))
					_ = file.Close()
				}
			case 1:
				_ = os.Truncate(path, 1000)
			default:
				_ = os.Remove(path)
			}
		}
		now := s.Promises.Cache
		return now.Corrupt > cache.Corrupt || n%3 == 2 && now.Misses > cache.Misses+10
	})
}
