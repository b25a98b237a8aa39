package promise

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

const (
	firstRetry, lastRetry = 5 * time.Millisecond, 200 * time.Millisecond
	// batch is how many entries or copies fit a frame, however long their paths are.
	batch = 100
)

// Provider is a connection to a mount. It connects again by itself when the
// mount's serving process is replaced, and its promises keep their paths.
type Provider struct {
	host     *host
	key      string
	lifetime context.Context
	end      context.CancelCauseFunc
	running  sync.WaitGroup
	lastID   atomic.Uint64
	// committing admits one commit, since a tree takes many frames.
	committing chan struct{}

	mu   sync.Mutex // guards the rest
	conn *connection
	// reconnected is closed when conn is replaced.
	reconnected chan struct{}
	trees       map[uint64]*Promise
}

// Promise is a committed tree.
type Promise struct {
	provider *Provider
	source   Source
	number   atomic.Uint64
	lifetime context.Context
	end      context.CancelCauseFunc
}

// Path returns the tree's directory in the mount.
func (p *Promise) Path() string { return promised{p.provider.host, p.number.Load(), "."}.path() }

// Done is closed when the promise is no longer provided.
func (p *Promise) Done() <-chan struct{} { return p.lifetime.Done() }

// Err says why that is: ErrDestroyed, ErrUnmounted or ErrClosed.
func (p *Promise) Err() error { return context.Cause(p.lifetime) }

// Destroy removes the tree from the mount.
func (p *Promise) Destroy(ctx context.Context) error { return p.provider.destroy(ctx, p.number.Load()) }

// Connect registers a provider with the mount that dir lies in. The context bounds only the start.
func Connect(ctx context.Context, dir string) (*Provider, error) {
	h, err := hostOf(ctx, dir)
	if err != nil {
		return nil, err
	}
	return h.connect(ctx)
}

// Dir returns the directory in which the mount shows its promises.
func (p *Provider) Dir() string { return filepath.Join(p.host.mount, p.host.Dir) }

func (h *host) connect(ctx context.Context) (*Provider, error) {
	if h.Socket == "" {
		return nil, fmt.Errorf("%s takes no providers: %s", h.mount, h.Error)
	}
	p := &Provider{
		host: h, key: rand.Text(),
		committing: make(chan struct{}, 1), reconnected: make(chan struct{}), trees: map[uint64]*Promise{},
	}
	p.lifetime, p.end = context.WithCancelCause(context.WithoutCancel(ctx))
	if err := p.connect(ctx); err != nil {
		p.end(err)
		return nil, err
	}
	p.running.Go(p.run)
	return p, nil
}

// Close disconnects, and waits for the calls to sources to return. The promises
// stay until they expire, and can be read as far as they are cached or materialized.
func (p *Provider) Close() {
	p.end(ErrClosed)
	p.running.Wait()
}

func (p *Provider) connect(ctx context.Context) error {
	c, welcome, err := dial(ctx, p.lifetime, p.host.Socket, p.key)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, tree := range p.trees {
		if tree.number.Load() != 0 && !slices.Contains(welcome.Trees, id) {
			tree.end(ErrDestroyed)
			delete(p.trees, id)
		}
	}
	close(p.reconnected)
	p.conn, p.reconnected = c, make(chan struct{})
	return nil
}

func (p *Provider) run() {
	for p.lifetime.Err() == nil {
		p.serve(p.conn) // only this goroutine replaces it
		for pause := firstRetry; sleep(p.lifetime, pause); pause = min(2*pause, lastRetry) {
			err := p.connect(p.lifetime)
			if err == nil {
				break
			} else if errors.Is(err, promisewire.ErrVersion) || errors.Is(err, ErrDenied) {
				p.end(err)
			} else if _, mounted, err := fusemount.Find(p.host.mount); err == nil && !mounted {
				p.end(ErrUnmounted)
			}
		}
	}
}

func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *Provider) serve(c *connection) {
	c.readLoop(func(frame promisewire.Frame) {
		switch m := frame.(type) {
		case *promisewire.Fetch:
			p.mu.Lock()
			tree := p.trees[m.Tree]
			p.mu.Unlock()
			p.running.Go(c.answer(m, tree))
		case *promisewire.Destroyed:
			p.drop(m.Tree, ErrDestroyed)
		case *promisewire.Result: // of a commit that its caller has given up
			if m.Promise != 0 {
				p.running.Go(func() { _ = p.destroy(p.lifetime, m.Promise) })
			}
		}
	})
}

func (p *Provider) drop(tree uint64, cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.trees[tree] != nil {
		p.trees[tree].end(cause)
		delete(p.trees, tree)
	}
}

// call sends frames, on each new connection again, until the result with this ID arrives.
func (p *Provider) call(ctx context.Context, id uint64, frames ...promisewire.Frame) (promise uint64, err error) {
	for again := false; ; again = true {
		p.mu.Lock()
		c, reconnected := p.conn, p.reconnected
		p.mu.Unlock()
		if v := c.call(ctx, id, frames); v != nil {
			// A process that takes a mount over listens a moment before it is ready.
			if v.Refusal != ErrNotReady || !again || !sleep(ctx, firstRetry) {
				return v.Promise, refusal(v)
			}
			continue
		}
		select {
		case <-reconnected:
		case <-p.lifetime.Done():
			return 0, context.Cause(p.lifetime)
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (p *Provider) destroy(ctx context.Context, number uint64) error {
	id := p.lastID.Add(1)
	_, err := p.call(ctx, id, &promisewire.Destroy{ID: id, Promise: number})
	return err
}

// Commit makes a tree appear in the mount, whole.
func (p *Provider) Commit(ctx context.Context, tree Tree) (_ *Promise, err error) {
	if tree.Source == nil {
		return nil, fmt.Errorf("%w: it has no source", ErrInvalid)
	}
	entries, now := make([]promisewire.Entry, len(tree.Entries)), time.Now()
	for i, e := range tree.Entries {
		entries[i], err = e.declared(now)
		if err != nil {
			return nil, err
		}
	}
	var frames []promisewire.Frame
	for some := range slices.Chunk(entries, batch) {
		frames = append(frames, &promisewire.Declare{Entries: some})
	}
	select {
	case p.committing <- struct{}{}:
		defer func() { <-p.committing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}

	// A read may come before the result does.
	id, promise := p.lastID.Add(1), &Promise{provider: p, source: tree.Source}
	promise.lifetime, promise.end = context.WithCancelCause(p.lifetime)
	p.mu.Lock()
	p.trees[id] = promise
	p.mu.Unlock()
	number, err := p.call(ctx, id, append(frames, &promisewire.Commit{ID: id, Source: promisewire.Clip(tree.Label), Lifetime: int64(tree.Lifetime)})...)
	if err != nil {
		p.drop(id, err)
		return nil, err
	}
	promise.number.Store(number)
	return promise, nil
}
