package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fusegw/promise"
)

const (
	// A call that has run so long, and that nobody waits for, no longer keeps the others out.
	hungAfter = 2 * time.Second
	// maxCalls bounds the threads that those can take.
	maxCalls = 64
)

// Request is an fp_read_request_t.
type Request struct {
	Promise, Node, Path string
	Offset              int64
}

// Callback fills the start of a buffer.
type Callback func(r Request, into []byte) (int, error)

// Provider calls one callback, which need not be safe for several threads.
type Provider struct {
	*promise.Provider
	context  *Context
	callback Callback
	// turn has room for one.
	turn chan struct{}

	mu           sync.Mutex // guards the rest
	returned     sync.Cond
	calls        int
	unregistered bool
}

// Register connects to the mount.
func (c *Context) Register(callback Callback) (*Provider, error) {
	root, err := c.root()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), callLimit)
	defer cancel()
	p := newProvider(c, callback)
	p.Provider, err = promise.Connect(ctx, root)
	if s := StatusOf(err); s == NotFound || s == IO { // of the socket
		return nil, Unavailable
	}
	return p, err
}

func newProvider(c *Context, callback Callback) *Provider {
	p := &Provider{context: c, callback: callback, turn: make(chan struct{}, 1)}
	p.returned.L = &p.mu
	return p
}

// Unregister returns once no callback runs, but for the one that has called it.
func (p *Provider) Unregister(fromCallback bool) {
	p.mu.Lock()
	p.unregistered = true
	if !fromCallback {
		p.mu.Unlock()
		p.Close()
		return
	}
	defer p.mu.Unlock()
	go p.Close()
	for p.calls > 1 {
		p.returned.Wait()
	}
}

// read asks until it has all.
func (p *Provider) read(ctx context.Context, r Request, length int) ([]byte, error) {
	data := make([]byte, length)
	for rest := data; len(rest) > 0; {
		size, err := p.call(ctx, r, rest)
		if err != nil {
			return nil, err
		} else if size == 0 {
			return nil, fmt.Errorf("the callback has no bytes at %d, before the file's end", r.Offset)
		}
		rest, r.Offset = rest[size:], r.Offset+int64(size)
	}
	return data, nil
}

func (p *Provider) call(ctx context.Context, r Request, into []byte) (int, error) {
	select {
	case p.turn <- struct{}{}:
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	endTurn, hung := sync.OnceFunc(func() { <-p.turn }), time.Now().Add(hungAfter)
	defer endTurn()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Until(hung), endTurn) })()
	if err := p.enter(); err != nil {
		return 0, err
	}
	defer p.leave()
	return p.callback(r, into)
}

func (p *Provider) enter() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.unregistered {
		return promise.ErrClosed
	} else if p.calls == maxCalls {
		return errors.New("too many calls of the callback hang")
	}
	p.calls++
	return nil
}

func (p *Provider) leave() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls--
	p.returned.Broadcast()
}
