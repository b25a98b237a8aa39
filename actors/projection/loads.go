package projection

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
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

// load is one item on its way from the store.
type load struct {
	key     itemKey
	waiters []messages.Message
	// missed holds the changes to a cell that arrived meanwhile.
	missed []fabric.Change
	// outdated is set if the result may miss a change. Those who came after
	// that change are in later, and get a load of their own.
	outdated bool
	later    []messages.Message

	started time.Time
	// retryAt is when a new caller starts a second call, in case the first hangs.
	retryAt time.Time
	done    context.Context
	finish  context.CancelFunc
}

// loaded is a worker's result.
type loaded struct {
	messages.OnCleanupLane
	load *load
	item *item
	err  error
}

func (l *load) join(m messages.Message) {
	if l.outdated {
		l.later = await(l.later, m)
	} else {
		l.waiters = await(l.waiters, m)
	}
}

// await adds a message to a list of waiters, and now and then clears out the
// requests that have timed out.
func await(waiters []messages.Message, m messages.Message) []messages.Message {
	if request, ok := m.(messages.Request); ok {
		request.Token().Advance(messages.Queued)
	}
	if bits.OnesCount(uint(len(waiters))) == 1 {
		waiters = slices.DeleteFunc(waiters, func(w messages.Message) bool {
			request, ok := w.(messages.Request)
			return ok && request.Token().Decided()
		})
	}
	return append(waiters, m)
}

// load returns the load of an item, started if need be.
func (p *Projection) load(key itemKey) *load {
	l, now := p.cache.loads[key], time.Now()
	coalesced := l != nil
	if !coalesced {
		l = &load{key: key, started: now}
		l.done, l.finish = context.WithCancel(context.Background())
		p.cache.loads[key] = l
	}
	if !now.Before(l.retryAt) {
		p.fetch(l)
	}
	p.Recorder.Update(func(s *observability.Status) {
		if s.Rebuilds.Pending = len(p.cache.loads); coalesced {
			s.Rebuilds.Coalesced++
		} else {
			s.Rebuilds.Scheduled++
		}
		s.Rebuilds.MaxPending = max(s.Rebuilds.MaxPending, s.Rebuilds.Pending)
	})
	// Showing a cell takes these as well, and must work while the store is down.
	for _, name := range [...]fabric.CellName{fabric.Drafts, fabric.Source, fabric.Labels} {
		if key.name = string(name); key.kind == cellItem && p.cache.items[key] == nil && p.cache.loads[key] == nil {
			p.load(key)
		}
	}
	return l
}

// restartLoads is for a store that is back: calls made before may never return.
func (p *Projection) restartLoads() {
	for _, l := range p.cache.loads {
		p.fetch(l)
	}
}

func (p *Projection) fetch(l *load) {
	patience := p.Deadlines.Lookup
	l.retryAt = time.Now().Add(max(patience, min(time.Since(l.started), loadLimit)))
	key, done, backend, links, inReach := l.key, l.done, p.Backend, p.links, p.cache.inReach
	p.links.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithTimeout(ctx, loadLimit)
		defer cancel()
		defer context.AfterFunc(done, cancel)()
		slow := time.AfterFunc(max(patience-probeLead, patience/4), func() {
			links.Post(messages.Connection, &messages.Trouble{Err: messages.Error("a read from the store is overdue"), Doubtful: true})
		})
		defer slow.Stop()
		it, err := read(ctx, backend, key)
		it.spaces = slices.DeleteFunc(slices.Clone(it.spaces), func(s fabric.Space) bool { return !inReach(s.Name) })
		return &loaded{load: l, item: it, err: err}
	})
}

func read(ctx context.Context, backend fabric.Backend, key itemKey) (it *item, err error) {
	it = &item{key: key}
	open, isOpen := backend.(fabric.Open)
	switch key.kind {
	case spacesItem, newSpacesItem:
		if isOpen && key.kind == newSpacesItem {
			err = open.OpenSpace(ctx, key.space)
		}
		if err == nil {
			it.spaces, err = backend.Spaces(ctx)
		}
	case entitiesItem:
		var ids []fabric.PieceID
		ids, err = open.Entities(ctx, key.space)
		it.catalog = &layout.Catalog{Pieces: make([]fabric.Piece, len(ids))}
		for i, id := range ids {
			it.catalog.Pieces[i].ID = id
		}
	case catalogItem:
		var pieces []fabric.Piece
		pieces, err = backend.Pieces(ctx, key.space)
		it.catalog = layout.NewCatalog(pieces)
	case pieceItem, pieceNameItem:
		it.piece, err = backend.Piece(ctx, fabric.PieceKey{Space: key.space, ID: key.piece, Name: key.name})
	case cellItem:
		it.cell, err = backend.Cell(ctx, fabric.CellRef{Space: key.space, Piece: key.piece, Name: fabric.CellName(key.name)})
		it.loadedAt = it.cell.Version
	}
	if isMissing(err) || errors.Is(err, layout.ErrDenied) {
		return &item{key: key, missing: err}, nil
	}
	return it, err
}

func (p *Projection) loaded(m *loaded) {
	l := m.load
	if p.cache.loads[l.key] != l {
		return
	}
	delete(p.cache.loads, l.key)
	l.finish()
	if m.err != nil {
		// Not wrapped: whatever the store said, the caller's input is not at fault.
		err := fmt.Errorf("read from the store: %s", m.err.Error())
		p.links.Send(messages.Connection, &messages.Trouble{Err: err, Doubtful: true})
		p.publishLoad(l, m)
		for _, waiter := range slices.Concat(l.waiters, l.later) {
			p.refuse(waiter, err)
		}
		return
	}
	passing := p.admit(l, m.item)
	p.publishLoad(l, m)
	p.cache.outdated = l.outdated
	for _, waiter := range l.waiters {
		p.serve(waiter)
	}
	p.cache.outdated = false
	for _, key := range passing {
		p.cache.drop(key)
	}
	for _, waiter := range l.later {
		p.serve(waiter)
	}
	p.evict()
}

// admit caches a load's result, and returns the keys that must not stay.
func (p *Projection) admit(l *load, it *item) (passing []itemKey) {
	for _, change := range l.missed {
		if it.missing == nil && change.Seq > it.cell.Version {
			next, err := it.cell.Advance(change)
			if l.outdated = l.outdated || err != nil; err == nil {
				it.cell = next
			}
		}
	}
	items := []*item{it}
	switch {
	case it.missing != nil:
	case it.key.kind == pieceNameItem:
		items = append(items, &item{key: pieceKey(it.key.space, it.piece.ID), piece: it.piece})
	case it.key.kind == newSpacesItem:
		items = append(items, &item{key: spacesKey(), spaces: it.spaces})
	}
	for _, each := range items {
		if p.cache.put(each); l.outdated || each.missing != nil || each.key.kind == newSpacesItem || each.key.kind == entitiesItem {
			passing = append(passing, each.key)
		}
	}
	return passing
}

func (p *Projection) evict() {
	p.cache.evict(p.pins.beingWritten)
	p.publishMemory()
}

func (p *Projection) publishMemory() {
	p.Recorder.Update(func(s *observability.Status) {
		s.Memory.CacheBytes, s.Memory.CacheBudget, s.Memory.Nodes = p.cache.cost, p.CacheBudget, len(p.nodes.byID)
	})
}

func (p *Projection) publishLoad(l *load, m *loaded) {
	p.Recorder.Update(func(s *observability.Status) {
		s.Rebuilds.Pending, s.Rebuilds.LastDurationMs = len(p.cache.loads), time.Since(l.started).Milliseconds()
		if m.err != nil {
			s.Rebuilds.Errors++
			return
		}
		s.Rebuilds.Completed++
		for _, space := range m.item.spaces {
			status := s.Spaces[space.Name]
			status.DID = space.DID
			s.Spaces[space.Name] = status
		}
		if status := s.Spaces[l.key.space]; m.item.catalog != nil && l.key.kind == catalogItem {
			status.Pieces, status.PiecesLoaded = len(m.item.catalog.Pieces), true
			s.Spaces[l.key.space] = status
		}
	})
}
