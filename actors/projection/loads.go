package projection

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// loadLimit lets a large cell finish loading after its first caller gave up.
	loadLimit = time.Minute
	// probeLead is how long before a caller's deadline a slow load is reported,
	// so that a dead store is known as such by then.
	probeLead = 400 * time.Millisecond
)

// loadCalls is the calls to the store for one load. The first to return ends the others.
type loadCalls struct {
	started time.Time
	// retryAt is when a new caller starts a further call, in case those before hang.
	retryAt time.Time
	done    context.Context
	finish  context.CancelFunc
}

// loaded is a worker's result.
type loaded struct {
	messages.OnCleanupLane
	load *cellcache.Load
	item *cellcache.Item
	err  error
}

// loadIfNeeded parks a message that has met ErrNotLoaded, and returns any other error as it is.
func (p *Projection) loadIfNeeded(m messages.Message, err error) error {
	if !errors.Is(err, cellcache.ErrNotLoaded) {
		return err
	}
	p.load(p.cache.Wanted()).Join(m)
	return park(m)
}

// load returns the load of an item, started if need be.
func (p *Projection) load(key cellcache.Key) *cellcache.Load {
	l, now := p.cache.Load(key), time.Now()
	calls, coalesced := p.loads[l]
	if !coalesced {
		calls = &loadCalls{started: now}
		calls.done, calls.finish = context.WithCancel(context.Background())
		p.loads[l] = calls
	}
	if !now.Before(calls.retryAt) {
		p.callStore(l)
	}
	p.Recorder.Update(func(s *observability.Status) {
		s.Rebuilds.Pending, s.Rebuilds.MaxPending = len(p.loads), max(s.Rebuilds.MaxPending, len(p.loads))
		if coalesced {
			s.Rebuilds.Coalesced++
		} else {
			s.Rebuilds.Scheduled++
		}
	})
	if companions := p.cache.Companions(key); len(companions) > 0 {
		p.load(companions[0]) // which goes on with the rest
	}
	return l
}

func (p *Projection) callStore(l *cellcache.Load) {
	calls, limit := p.loads[l], p.Slots.Deadlines.Lookup
	calls.retryAt = time.Now().Add(max(limit, min(time.Since(calls.started), loadLimit)))
	backend := p.reachable()
	p.CallStore(loadLimit, func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(calls.done, cancel)()
		defer p.ProbeIfSlow(l.Key.Space, max(limit-probeLead, limit/4)).Stop()
		it, err := read(ctx, backend, l.Key)
		return &loaded{load: l, item: it, err: err}
	})
}

// reachable returns the backend. Where spaces are routed, it lists those of a store that is down as they were last known.
func (p *Projection) reachable() fabric.Backend {
	stores, isRouted := p.Backend.(routed.Backend)
	if !isRouted {
		return p.Backend
	}
	stores.Known = slices.Clone(p.spaces)
	for n := range p.root.allChildren() { // after a restart, only the kernel's nodes are left
		if name := n.space(); name != "" && !slices.ContainsFunc(stores.Known, func(s fabric.Space) bool { return s.Name == name }) {
			stores.Known = append(stores.Known, fabric.NewSpace(name))
		}
	}
	connection := p.Connection
	stores.IsDown = func(shard int) bool { return connection.Of(shard) != messages.Online }
	return stores
}

func read(ctx context.Context, backend fabric.Backend, key cellcache.Key) (it *cellcache.Item, err error) {
	it = &cellcache.Item{Key: key}
	open, isOpen := backend.(fabric.Open)
	switch key.Kind {
	case cellcache.Spaces, cellcache.NewSpaces:
		if isOpen && key.Kind == cellcache.NewSpaces {
			err = open.OpenSpace(ctx, key.Space)
		}
		if err == nil {
			it.Spaces, err = backend.Spaces(ctx)
		}
	case cellcache.Entities:
		var ids []fabric.PieceID
		ids, err = open.Entities(ctx, key.Space)
		it.Catalog = &layout.Catalog{Pieces: make([]fabric.Piece, len(ids))}
		for i, id := range ids {
			it.Catalog.Pieces[i].ID = id
		}
	case cellcache.Catalog:
		var pieces []fabric.Piece
		pieces, err = backend.Pieces(ctx, key.Space)
		it.Catalog = layout.NewCatalog(pieces)
	case cellcache.Piece, cellcache.PieceByName:
		it.Piece, err = backend.Piece(ctx, fabric.PieceKey{Space: key.Space, ID: key.Piece, Name: key.Name})
	case cellcache.Cell:
		it.Cell, err = backend.Cell(ctx, fabric.CellRef{Space: key.Space, Piece: key.Piece, Name: fabric.CellName(key.Name)})
	}
	if isMissing(err) || errors.Is(err, layout.ErrDenied) {
		return &cellcache.Item{Key: key, Missing: err}, nil
	}
	return it, err
}

func (p *Projection) loaded(m *loaded) {
	calls := p.loads[m.load]
	if calls == nil {
		return
	}
	delete(p.loads, m.load)
	calls.finish()
	p.publishLoad(m, time.Since(calls.started))
	if m.err == nil {
		if m.item.Spaces != nil {
			p.spaces = m.item.Spaces
		}
		p.cache.Finish(m.load, m.item, p.Retry)
		p.trimCache()
		return
	}
	p.cache.Abandon(m.load)
	err := p.ReadFailed(m.load.Key.Space, m.err)
	for _, waiter := range slices.Concat(m.load.Waiters, m.load.Later) {
		p.refuse(waiter, err)
	}
}

func (p *Projection) trimCache() {
	p.cache.Evict(p.isBeingWritten)
	p.publishMemory()
}

func (p *Projection) publishMemory() {
	p.Recorder.Update(func(s *observability.Status) {
		s.Memory.CacheBytes, s.Memory.CacheBudget, s.Memory.Nodes = p.cache.Cost(), p.cache.Budget, len(p.Nodes)
	})
}

func (p *Projection) publishLoad(m *loaded, took time.Duration) {
	key := m.load.Key
	p.Recorder.Update(func(s *observability.Status) {
		s.Rebuilds.Pending, s.Rebuilds.LastDurationMs = len(p.loads), took.Milliseconds()
		if m.err != nil {
			s.Rebuilds.Errors++
			return
		}
		s.Rebuilds.Completed++
		for _, space := range m.item.Spaces {
			if status := s.Spaces[space.Name]; p.cache.InReach(space.Name) {
				status.DID = space.DID
				s.Spaces[space.Name] = status
			}
		}
		if status := s.Spaces[key.Space]; m.item.Catalog != nil && key.Kind == cellcache.Catalog {
			status.Pieces, status.PiecesLoaded = len(m.item.Catalog.Pieces), true
			s.Spaces[key.Space] = status
		}
	})
}
