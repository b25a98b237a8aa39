package promise

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// maxPromises and maxStored bound what providers can make a mount hold.
	maxPromises = 1024
	maxStored   = 256 << 20
	// remembered is how many destroyed promises stay in the status.
	remembered = 16
)

type promise struct {
	promisewire.Summary
	number uint64
	// tree is nil once the promise is destroyed.
	tree promisewire.Tree
	from *provider
	// treeID is the provider's name for it, and group the cache's. No later mount has that group.
	treeID, group uint64
	source        string
	// lifeEnds and goneSince are zero while they do not apply.
	created, lifeEnds, goneSince time.Time

	copies      map[uint32]*realCopy
	copiedBytes int64
	// trails follows the readers of some files, for prefetching.
	trails map[uint32]trail

	record ledger.Ref
	parts  []ledger.Ref
}

func (p *promise) name() string { return promisewire.NamePrefix + strconv.FormatUint(p.number, 10) }

func (p *promise) entry() messages.Name {
	return messages.Name{Parent: messages.PromisesNode, Name: p.name()}
}

func (p *promise) destroyed() bool { return p.tree == nil }

func (p *promise) state(cached int64) observability.PromiseState {
	switch {
	case p.destroyed():
		return observability.Destroyed
	case p.Filled > 0 && len(p.copies) == p.Filled:
		return observability.Materialized
	case p.goneSince.IsZero():
		return observability.Available
	case p.Bytes > 0 && cached == p.Bytes:
		return observability.Cached
	}
	return observability.ProviderGone
}

// due returns when the promise expires, or zero.
func (p *promise) due(expiry time.Duration) time.Time {
	if p.destroyed() {
		return time.Time{}
	}
	if end := p.goneSince.Add(expiry); !p.goneSince.IsZero() && (p.lifeEnds.IsZero() || end.Before(p.lifeEnds)) {
		return end
	}
	return p.lifeEnds
}

// place returns where the promise with a number is, or would be.
func (a *Actor) place(number uint64) (int, bool) {
	return slices.BinarySearchFunc(a.promises, number, func(p *promise, number uint64) int { return cmp.Compare(p.number, number) })
}

// live returns the promise with a number, unless it is destroyed.
func (a *Actor) live(number uint64) *promise {
	if i, found := a.place(number); found && !a.promises[i].destroyed() {
		return a.promises[i]
	}
	return nil
}

func (a *Actor) commit(from *provider, c *committed) (number uint64, err error) {
	live := 0
	for _, p := range a.promises {
		if p.from == from && p.treeID == c.ID && !p.destroyed() {
			return p.number, nil // its verdict was lost
		} else if !p.destroyed() {
			live++
		}
	}
	switch {
	case !a.Door.ready.Load():
		return 0, promisewire.ErrNotReady
	case c.err != nil:
		return 0, c.err
	case c.Lifetime < 0:
		return 0, fmt.Errorf("%w: its lifetime is negative", promisewire.ErrInvalid)
	case live >= maxPromises || a.stored+len(c.tree) > maxStored:
		return 0, fmt.Errorf("%w: it holds %d, and 256 MiB of their trees, at most", promisewire.ErrLimit, maxPromises)
	}
	p := &promise{
		Summary: c.summary, number: a.book.Counter(lastNumber).Add(1), tree: c.tree, from: from,
		treeID: c.ID, group: rand.Uint64(), source: c.Source, created: time.Now(),
	}
	if c.Lifetime > 0 {
		p.lifeEnds = p.created.Add(min(time.Duration(c.Lifetime), century))
	}
	a.store(p)
	a.promises, a.listChanged = append(a.promises, p), true
	a.Recorder.Log.Info().Str("promise", p.name()).Int("entries", p.Entries).Int64("bytes", p.Bytes).Msg("promised")
	a.expire()
	return p.number, nil
}

// destroy calls done, on any goroutine, once the kernel no longer knows the name.
func (a *Actor) destroy(p *promise, done func()) {
	a.erase(p)
	a.listChanged = true
	a.abandon(p.from, func(f *fetch) bool { return f.file.promise == p }, errDestroyed)
	if s := p.from.session; s != nil {
		s.send(&promisewire.Destroyed{Tree: p.treeID})
	}
	a.dropChunks(p.group)
	a.Recorder.Log.Info().Str("promise", p.name()).Msg("destroyed")
	a.trim()
	if a.Kernel.Invalidate(messages.Invalidation{Entries: []messages.Name{p.entry()}, Awaited: true}, done) && done != nil {
		done()
	}
}

// trim forgets the oldest of the destroyed promises, and the providers that have nothing left.
func (a *Actor) trim() {
	kept, needed := 0, map[*provider]bool{}
	for i, p := range slices.Backward(a.promises) {
		if !p.destroyed() {
			needed[p.from] = true
		} else if kept++; kept > remembered {
			a.book.Delete(p.record)
			a.promises = slices.Delete(a.promises, i, i+1)
		}
	}
	for key, from := range a.providers {
		if from.session == nil && !needed[from] {
			delete(a.providers, key)
		}
	}
}

// expire destroys the promises that are due, and sets the timer for the next.
func (a *Actor) expire() {
	var next time.Time
	for _, p := range slices.Clone(a.promises) {
		switch due := p.due(a.Expiry); {
		case due.IsZero():
		case !due.After(time.Now()):
			a.destroy(p, nil)
		case next.IsZero() || due.Before(next):
			next = due
		}
	}
	if a.expiry != nil {
		a.expiry.Stop()
	}
	if !next.IsZero() {
		a.expiry = a.after(time.Until(next), a.expire)
	}
}

func (a *Actor) dropChunks(group uint64) {
	if a.cacheLoaded {
		a.work(func(context.Context) func() {
			a.Cache.Drop(group)
			return func() { a.listChanged = true }
		})
	}
}

// lastCommit is the time of .promises/.
func (a *Actor) lastCommit() time.Time {
	if len(a.promises) == 0 {
		return time.Time{}
	}
	return a.promises[len(a.promises)-1].created
}
