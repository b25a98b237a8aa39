package promise

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/internal/unixsock"
)

const (
	// patience is how long a peer may take over its hello, or over a last frame.
	patience = 5 * time.Second
	// backlog is how many frames a provider may leave unread before it is disconnected.
	backlog = 1024
)

// Door is the socket that providers connect to. It outlasts the actor's lives.
type Door struct {
	path     string
	listener *net.UnixListener
	conns    chan *net.UnixConn
	ready    atomic.Bool
	closing  chan struct{}
	serving  sync.WaitGroup
}

// OpenDoor listens at path, for the process's own user and for root.
func OpenDoor(path string) (*Door, error) {
	listener, err := unixsock.Listen(path)
	if err != nil {
		return nil, err
	}
	d := &Door{path: path, listener: listener, conns: make(chan *net.UnixConn), closing: make(chan struct{})}
	d.serving.Go(d.accept)
	return d, nil
}

// SetReady says whether the mount answers. Commits are refused while it does not.
func (d *Door) SetReady(ready bool) { d.ready.Store(ready) }

func (d *Door) accept() {
	for {
		conn, err := d.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors, for now
			continue
		}
		if uid, err := unixsock.PeerUser(conn); err != nil || uid != 0 && int(uid) != os.Getuid() {
			_ = promisewire.Write(conn, verdict(0, 0, promisewire.ErrDenied)) // a new socket has room for it
			_ = conn.Close()
			continue
		}
		select {
		case d.conns <- conn:
		case <-d.closing:
			_ = conn.Close()
		}
	}
}

// Close stops listening, and removes the socket.
func (d *Door) Close() {
	close(d.closing)
	_ = d.listener.Close()
	d.serving.Wait()
	_ = os.Remove(d.path)
}

// next returns a connection that closes with the context, or nil if that ends first.
func (d *Door) next(ctx context.Context) *session {
	select {
	case conn := <-d.conns:
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		release := context.AfterFunc(ctx, func() { _ = conn.Close() })
		return &session{conn: conn, reader: bufio.NewReader(conn), release: release, outbox: make(chan promisewire.Frame, backlog)}
	case <-ctx.Done():
		return nil
	}
}

// session is one connection, with a worker that reads and one that writes.
type session struct {
	conn    *net.UnixConn
	release func() bool
	outbox  chan promisewire.Frame

	// The actor's. From is set by the hello.
	from  *provider
	ended bool

	// The reading worker's.
	reader  *bufio.Reader
	greeted bool
	builder promisewire.Builder
}

// committed is a Commit with the tree that was declared for it, or what is wrong with that.
type committed struct {
	*promisewire.Commit
	tree    promisewire.Tree
	summary promisewire.Summary
	err     error
}

// read builds trees itself, which would hold the actor up.
func (s *session) read() (promisewire.Frame, error) {
	for {
		frame, err := promisewire.Read(s.reader)
		if err != nil || !s.greeted {
			s.greeted = true
			return frame, errors.Join(err, s.conn.SetReadDeadline(time.Time{}))
		}
		switch m := frame.(type) {
		case *promisewire.Declare:
			s.builder.Add(m.Entries...)
		case *promisewire.Commit:
			c := &committed{Commit: m}
			c.tree, c.summary, c.err = s.builder.Build(time.Now())
			return c, nil
		default:
			return frame, nil
		}
	}
}

func (s *session) write(ctx context.Context) func() {
	defer s.release()
	defer func() { _ = s.conn.Close() }()
	for {
		select {
		case frame, open := <-s.outbox:
			if !open || promisewire.Write(s.conn, frame) != nil {
				return nil
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *session) send(frame promisewire.Frame) {
	if s.ended {
		return
	}
	select {
	case s.outbox <- frame:
	default:
		_ = s.conn.Close() // the reading worker reports it
	}
}

// end closes the connection once what has been sent is written.
func (s *session) end() {
	if !s.ended {
		s.ended = true
		_ = s.conn.SetWriteDeadline(time.Now().Add(patience))
		close(s.outbox)
	}
}
