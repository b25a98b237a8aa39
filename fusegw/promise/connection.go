package promise

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/internal/unixsock"
)

const helloTimeout = 5 * time.Second

// connection is one of a provider's connections. Cancelling its lifetime closes it.
type connection struct {
	conn     net.Conn
	reader   *bufio.Reader
	lifetime context.Context
	end      context.CancelFunc
	writing  sync.Mutex

	mu      sync.Mutex // guards the rest
	calls   map[uint64]chan *promisewire.Result
	fetches map[uint64]context.CancelFunc
}

func dial(ctx, lifetime context.Context, socket, key string) (*connection, *promisewire.Welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	conn, err := unixsock.Dial(ctx, socket)
	if err != nil {
		return nil, nil, err
	}
	c := &connection{conn: conn, reader: bufio.NewReader(conn), calls: map[uint64]chan *promisewire.Result{}, fetches: map[uint64]context.CancelFunc{}}
	c.lifetime, c.end = context.WithCancel(lifetime)
	context.AfterFunc(c.lifetime, func() { _ = conn.Close() })
	defer context.AfterFunc(ctx, c.end)()

	// A mount that refuses this user has closed its end already, and says why all the same.
	_ = promisewire.Write(conn, &promisewire.Hello{Version: promisewire.Version, Key: key})
	frame, err := promisewire.Read(c.reader)
	switch m := frame.(type) {
	case *promisewire.Welcome:
		return c, m, nil
	case *promisewire.Result:
		err = refusal(m)
	}
	c.end()
	return nil, nil, fmt.Errorf("register with the mount: %w", cmp.Or(ctx.Err(), err, error(promisewire.ErrMalformed)))
}

func refusal(v *promisewire.Result) error {
	if v.Refusal == "" {
		return nil
	}
	return fmt.Errorf("%w%s", v.Refusal, v.Detail)
}

func (c *connection) send(frame promisewire.Frame) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if promisewire.Write(c.conn, frame) != nil {
		c.end()
	}
}

// readLoop passes on the frames that are not for a call or a fetch, until the connection ends.
func (c *connection) readLoop(other func(promisewire.Frame)) {
	defer c.end()
	for {
		frame, err := promisewire.Read(c.reader)
		if err != nil {
			return
		} else if !c.dispatch(frame) {
			other(frame)
		}
	}
}

func (c *connection) dispatch(frame promisewire.Frame) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m, ok := frame.(*promisewire.Result); ok && c.calls[m.ID] != nil {
		c.calls[m.ID] <- m
		delete(c.calls, m.ID)
		return true
	}
	if m, ok := frame.(*promisewire.Cancel); ok && c.fetches[m.ID] != nil {
		c.fetches[m.ID]()
		return true
	}
	return false
}

// call returns nil if the connection or the context ends first.
func (c *connection) call(ctx context.Context, id uint64, frames []promisewire.Frame) *promisewire.Result {
	if ctx.Err() != nil {
		return nil
	}
	answer := make(chan *promisewire.Result, 1)
	c.mu.Lock()
	c.calls[id] = answer
	c.mu.Unlock()
	// Half a tree must not become the start of the next.
	sent := context.AfterFunc(ctx, c.end)
	for _, frame := range frames {
		c.send(frame)
	}
	sent()
	select {
	case v := <-answer:
		return v
	case <-c.lifetime.Done():
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.calls, id)
	if len(answer) > 0 {
		return <-answer
	}
	return nil
}

// answer returns the work for a fetch, which can be cancelled from now on.
func (c *connection) answer(m *promisewire.Fetch, tree *Promise) func() {
	ctx, cancel := context.WithCancel(c.lifetime)
	c.mu.Lock()
	c.fetches[m.ID] = cancel
	c.mu.Unlock()
	return func() {
		defer cancel()
		bytes, err := fetch(ctx, m, tree)
		c.mu.Lock()
		delete(c.fetches, m.ID)
		c.mu.Unlock()
		if err != nil {
			c.send(&promisewire.Data{ID: m.ID, Failure: promisewire.Clip(cmp.Or(err.Error(), "the source failed"))})
		} else {
			c.send(&promisewire.Data{ID: m.ID, Bytes: bytes})
		}
	}
}

// fetch leaves it to the gateway to check the length, as far as the answer fits a frame.
func fetch(ctx context.Context, m *promisewire.Fetch, tree *Promise) (bytes []byte, err error) {
	if tree == nil {
		return nil, ErrUnknown
	}
	defer func() {
		if cause := recover(); cause != nil { // it must not end a mount in the same process
			err = fmt.Errorf("the source panicked: %v", cause)
		}
	}()
	if bytes, err = tree.source.ReadRange(ctx, m.Path, m.Offset, int(m.Length)); err == nil && len(bytes) > promisewire.MaxRead {
		err = fmt.Errorf("the source gave %d bytes for a range of %d", len(bytes), m.Length)
	}
	return bytes, err
}
