// Package promise is the actor for the lazy trees under .promises/.
//
// It receives the kernel's requests about them, and its providers' frames. Its
// state is the committed trees, the copies that materialize has made, the
// providers' connections, and the fetches under way. Node and handle IDs follow
// from a tree alone, so it keeps nothing for either.
//
// Trees and copies are in the ledger. A restart, like the death of the process,
// closes the connections; the providers connect again, and reads wait for that.
package promise

import (
	"context"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	Kernel   messages.KernelCache
	Buffers  *messages.Buffers
	// Door is nil for a gateway that takes no providers, and Cache for one without a cache.
	Door  *Door
	Cache *chunkcache.Cache
	// Expiry is how long a promise outlasts its provider.
	Expiry time.Duration
}

// Actor is one life of the promise actor.
type Actor struct {
	Config
	links messages.Links
	book  *ledger.Book

	// promises are in the order of their numbers. The last few that were destroyed are among them.
	promises  []*promise
	providers map[string]*provider
	sessions  int
	// stored is the bytes that trees and copies take in the ledger.
	stored int
	expiry *time.Timer

	// chunks holds the fetches for the cache, until they are on disk.
	chunks      map[chunkcache.Key]*fetch
	cacheLoaded bool
	lastFetch   uint64
	// reads also holds those that have been answered, until it reaches sweepAt.
	reads   []*messages.Read
	sweepAt int

	status observability.Promises
	// listChanged says that status.List is out of date.
	listChanged bool
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	return &Actor{Config: cfg, links: links, providers: map[string]*provider{}, chunks: map[chunkcache.Key]*fetch{}}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
	case *actor.Restarting:
		for _, read := range a.waitingReads() {
			a.links.Send(messages.Promises, read)
		}
		return
	case *actor.Stopping:
		for _, read := range a.waitingReads() {
			read.Fail(messages.ErrClosing)
		}
		if a.expiry != nil {
			a.expiry.Stop()
		}
		return
	case messages.Next:
		m()
	case *messages.Lock:
		a.links.Send(messages.Locks, &messages.LockFile{Lock: m, Key: messages.LocalLockKey(m.Node)})
	case messages.Request:
		if !m.Token().Advance(messages.Validating) {
			return
		} else if err := a.serve(m); err != nil {
			m.Token().Fail(err)
		}
	default:
		return
	}
	a.publish()
}

func (a *Actor) start() {
	a.status, a.listChanged = a.Recorder.Status().Promises, true
	a.status.Cache.Writing = 0
	a.restore()
	a.expire()
	if a.Door != nil {
		a.admit()
	}
	if a.Cache != nil {
		a.loadCache()
	}
}

func (a *Actor) waitingReads() []*messages.Read {
	a.reads = slices.DeleteFunc(a.reads, (*messages.Read).Decided)
	return a.reads
}

// work runs on a worker, and has the actor do what that returns, if anything.
func (a *Actor) work(blocking func(context.Context) (next func())) {
	a.links.Go(func(ctx context.Context) messages.Message {
		if next := blocking(ctx); next != nil {
			return messages.Next(next)
		}
		return nil
	})
}

func (a *Actor) after(delay time.Duration, next func()) *time.Timer {
	return time.AfterFunc(delay, func() { a.links.Resume(next) })
}

func (a *Actor) publish() {
	if a.listChanged {
		a.listChanged = false
		a.describe()
	}
	a.Recorder.Update(func(s *observability.Status) { s.Promises = a.status })
}

func (a *Actor) describe() {
	var cached map[uint64]int64
	if c := &a.status.Cache; a.Cache != nil {
		var stats chunkcache.Stats
		stats, cached = a.Cache.Stats()
		c.Bytes, c.Chunks, c.Evicted, c.Corrupt, c.WriteErrors = stats.Bytes, stats.Chunks, stats.Evicted, stats.Corrupt, stats.WriteErrors
	}
	a.status.Providers, a.status.List = 0, make([]observability.Promise, len(a.promises))
	for _, from := range a.providers {
		if from.session != nil {
			a.status.Providers++
		}
	}
	for i, p := range a.promises {
		a.status.List[i] = observability.Promise{
			Name: p.name(), State: p.state(cached[p.group]), Source: p.source, Entries: p.Entries, Bytes: p.Bytes,
			CachedBytes: cached[p.group], MaterializedBytes: p.copiedBytes, CreatedAt: observability.Time{Time: p.created},
		}
		if due := p.due(a.Expiry); !due.IsZero() {
			a.status.List[i].ExpiresAt = &observability.Time{Time: due}
		}
	}
}
