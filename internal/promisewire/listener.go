package promisewire

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/internal/unixsock"
)

const (
	// peerTimeout is how long a peer may take over its hello, or over a last frame.
	peerTimeout = 5 * time.Second
	// backlog is how many frames a provider may leave unread before it is disconnected.
	backlog = 1024
)

// Listener is the socket that providers connect to. It outlasts the actor that serves them.
type Listener struct {
	path     string
	listener *net.UnixListener
	conns    chan *net.UnixConn
	ready    atomic.Bool
	closing  chan struct{}
	serving  sync.WaitGroup
}

// Listen listens at path, for the process's own user and for root.
func Listen(path string) (*Listener, error) {
	listener, err := unixsock.Listen(path)
	if err != nil {
		return nil, err
	}
	l := &Listener{path: path, listener: listener, conns: make(chan *net.UnixConn), closing: make(chan struct{})}
	l.serving.Go(l.accept)
	return l, nil
}

// SetReady says whether the mount answers. Commits are refused while it does not.
func (l *Listener) SetReady(ready bool) { l.ready.Store(ready) }

// Ready reports what SetReady has said.
func (l *Listener) Ready() bool { return l.ready.Load() }

func (l *Listener) accept() {
	for {
		conn, err := l.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors, for now
			continue
		}
		if uid, err := unixsock.PeerUser(conn); err != nil || uid != 0 && int(uid) != os.Getuid() {
			_ = Write(conn, NewResult(0, 0, ErrDenied)) // a new socket has room for it
			_ = conn.Close()
			continue
		}
		select {
		case l.conns <- conn:
		case <-l.closing:
			_ = conn.Close()
		}
	}
}

// Close stops listening, and removes the socket.
func (l *Listener) Close() {
	close(l.closing)
	_ = l.listener.Close()
	l.serving.Wait()
	_ = os.Remove(l.path)
}

// Accept returns a connection that closes with the context, or nil if that ends first.
func (l *Listener) Accept(ctx context.Context) *Conn {
	select {
	case conn := <-l.conns:
		_ = conn.SetReadDeadline(time.Now().Add(peerTimeout))
		release := context.AfterFunc(ctx, func() { _ = conn.Close() })
		return &Conn{conn: conn, reader: bufio.NewReader(conn), release: release, outbox: make(chan Frame, backlog)}
	case <-ctx.Done():
		return nil
	}
}

// Conn is the mount's end of a connection. One goroutine calls Next, one
// WriteAll, and one Send and End, which never block.
type Conn struct {
	conn    *net.UnixConn
	release func() bool
	outbox  chan Frame
	ended   bool

	reader  *bufio.Reader
	greeted bool
	builder Builder
}

// Built is a Commit with the tree that was declared for it, or what is wrong with that.
type Built struct {
	*Commit
	Tree    Tree
	Summary Summary
	Err     error
}

// Next reads a frame. It gathers the Declare frames, and gives a Built for their Commit.
func (c *Conn) Next() (Frame, error) {
	for {
		frame, err := Read(c.reader)
		if err != nil || !c.greeted {
			c.greeted = true
			return frame, errors.Join(err, c.conn.SetReadDeadline(time.Time{}))
		}
		switch m := frame.(type) {
		case *Declare:
			c.builder.Add(m.Entries...)
		case *Commit:
			built := &Built{Commit: m}
			built.Tree, built.Summary, built.Err = c.builder.Build(time.Now())
			return built, nil
		default:
			return frame, nil
		}
	}
}

// WriteAll writes what is sent, until the connection or the context ends.
func (c *Conn) WriteAll(ctx context.Context) {
	defer c.release()
	defer func() { _ = c.conn.Close() }()
	for {
		select {
		case frame, open := <-c.outbox:
			if !open || Write(c.conn, frame) != nil {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

// Send disconnects a peer that leaves too much unread.
func (c *Conn) Send(frame Frame) {
	if c.ended {
		return
	}
	select {
	case c.outbox <- frame:
	default:
		_ = c.conn.Close() // Next reports it
	}
}

// Ended reports whether End has been called.
func (c *Conn) Ended() bool { return c.ended }

// End closes the connection once what has been sent is written.
func (c *Conn) End() {
	if !c.ended {
		c.ended = true
		_ = c.conn.SetWriteDeadline(time.Now().Add(peerTimeout))
		close(c.outbox)
	}
}

// NewResult returns the answer to a request, which may have failed with a Refusal.
func NewResult(id, promise uint64, err error) *Result {
	r := &Result{ID: id, Promise: promise}
	if err != nil {
		r.Refusal, _ = errors.AsType[Refusal](err)
		r.Detail = Clip(strings.TrimPrefix(err.Error(), string(r.Refusal)))
	}
	return r
}
