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

const helloLimit = 5 * time.Second

// link is one of a provider's connections. Ending its life closes it.
type link struct {
	conn    net.Conn
	reader  *bufio.Reader
	life    context.Context
	end     context.CancelFunc
	writing sync.Mutex

	mu      sync.Mutex // guards the rest
	calls   map[uint64]chan *promisewire.Result
	fetches map[uint64]context.CancelFunc
}

func dial(ctx, life context.Context, socket, key string) (*link, *promisewire.Welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, helloLimit)
	defer cancel()
	conn, err := unixsock.Dial(ctx, socket)
	if err != nil {
		return nil, nil, err
	}
	l := &link{conn: conn, reader: bufio.NewReader(conn), calls: map[uint64]chan *promisewire.Result{}, fetches: map[uint64]context.CancelFunc{}}
	l.life, l.end = context.WithCancel(life)
	context.AfterFunc(l.life, func() { _ = conn.Close() })
	defer context.AfterFunc(ctx, l.end)()

	// A mount that refuses this user has closed its end already, and says why all the same.
	_ = promisewire.Write(conn, &promisewire.Hello{Version: promisewire.Version, Key: key})
	frame, err := promisewire.Read(l.reader)
	switch m := frame.(type) {
	case *promisewire.Welcome:
		return l, m, nil
	case *promisewire.Result:
		err = refusal(m)
	}
	l.end()
	return nil, nil, fmt.Errorf("register with the mount: %w", cmp.Or(ctx.Err(), err, error(promisewire.ErrMalformed)))
}

func refusal(v *promisewire.Result) error {
	if v.Refusal == "" {
		return nil
	}
	return fmt.Errorf("%w%s", v.Refusal, v.Detail)
}

func (l *link) send(frame promisewire.Frame) {
	l.writing.Lock()
	defer l.writing.Unlock()
	if promisewire.Write(l.conn, frame) != nil {
		l.end()
	}
}

// listen passes on the frames that are not for a call or a fetch, until the link ends.
func (l *link) listen(other func(promisewire.Frame)) {
	defer l.end()
	for {
		frame, err := promisewire.Read(l.reader)
		if err != nil {
			return
		} else if !l.take(frame) {
			other(frame)
		}
	}
}

func (l *link) take(frame promisewire.Frame) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if m, ok := frame.(*promisewire.Result); ok && l.calls[m.ID] != nil {
		l.calls[m.ID] <- m
		delete(l.calls, m.ID)
		return true
	}
	if m, ok := frame.(*promisewire.Cancel); ok && l.fetches[m.ID] != nil {
		l.fetches[m.ID]()
		return true
	}
	return false
}

// call returns nil if the link or the context ends first.
func (l *link) call(ctx context.Context, id uint64, frames []promisewire.Frame) *promisewire.Result {
	if ctx.Err() != nil {
		return nil
	}
	answer := make(chan *promisewire.Result, 1)
	l.mu.Lock()
	l.calls[id] = answer
	l.mu.Unlock()
	// Half a tree must not become the start of the next.
	sent := context.AfterFunc(ctx, l.end)
	for _, frame := range frames {
		l.send(frame)
	}
	sent()
	select {
	case v := <-answer:
		return v
	case <-l.life.Done():
	case <-ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.calls, id)
	if len(answer) > 0 {
		return <-answer
	}
	return nil
}

// answer returns the work for a fetch, which can be cancelled from now on.
func (l *link) answer(m *promisewire.Fetch, tree *Promise) func() {
	ctx, cancel := context.WithCancel(l.life)
	l.mu.Lock()
	l.fetches[m.ID] = cancel
	l.mu.Unlock()
	return func() {
		defer cancel()
		bytes, err := fetch(ctx, m, tree)
		l.mu.Lock()
		delete(l.fetches, m.ID)
		l.mu.Unlock()
		if err != nil {
			l.send(&promisewire.Data{ID: m.ID, Failure: promisewire.Clip(cmp.Or(err.Error(), "the source failed"))})
		} else {
			l.send(&promisewire.Data{ID: m.ID, Bytes: bytes})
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
