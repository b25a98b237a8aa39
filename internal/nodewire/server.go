package nodewire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/internal/unixsock"
)

// Handler carries requests out. Its context ends if the caller leaves.
type Handler interface {
	Publish(ctx context.Context, v Volume) error
	Unpublish(ctx context.Context, id, target string) error
	Usage(ctx context.Context, id, target string) (Usage, error)
	// HandOver must not block.
	HandOver()
}

// Server is the service's side. It has its own copy of each mount's descriptors.
type Server struct {
	store string

	mu     sync.Mutex // guards the rest, and orders what the keepers are sent
	mounts map[string]*mount
	// keepers says of each whether it is a plugin.
	keepers map[*net.UnixConn]bool
}

type mount struct {
	fds []int
	// held is closed once it has them.
	held chan struct{}
}

// NewServer returns one that takes back the descriptors of some mounts, and has its keepers drop all others.
func NewServer(store string, expected []string) *Server {
	s := &Server{store: store, mounts: map[string]*mount{}, keepers: map[*net.UnixConn]bool{}}
	for _, id := range expected {
		s.mounts[id] = &mount{held: make(chan struct{})}
	}
	return s
}

// Listen serves until the process ends. The caller has the directory's lock.
func (s *Server) Listen(dir Dir, h Handler) error {
	listener, err := unixsock.ListenPackets(dir.socket())
	if err != nil {
		return err
	}
	go func() {
		for {
			if conn, err := listener.AcceptUnix(); err == nil {
				go s.serve(conn, h)
			} else {
				time.Sleep(lastPause) // there may be descriptors to spare by then
			}
		}
	}()
	return nil
}

func (s *Server) serve(conn *net.UnixConn, h Handler) {
	defer conn.Close() //nolint:errcheck // the caller repeats what has had no reply
	if uid, err := unixsock.PeerUser(conn); err != nil || uid != 0 && int(uid) != os.Getuid() {
		return
	}
	m, err := receive(conn)
	if err != nil {
		return
	}
	if closeAll(m.fds); m.Verb == verbKeep {
		s.serveKeeper(conn, m.Plugin)
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = conn.Read(make([]byte, 1)) // nothing more is sent
		cancel()
	}()
	reply := message{Verb: verbReply}
	switch v := m.Volume; m.Verb {
	case verbPublish:
		err = h.Publish(ctx, v)
	case verbUnpublish:
		err = h.Unpublish(ctx, v.ID, v.Target)
	case verbUsage:
		reply.Usage, err = h.Usage(ctx, v.ID, v.Target)
	case verbHandOver:
		h.HandOver()
	default:
		err = fmt.Errorf("this node service does not know %q; upgrade it", m.Verb)
	}
	if errors.Is(err, ErrNoService) {
		return // the next one is asked
	} else if refused, isRefusal := errors.AsType[*Error](err); isRefusal {
		reply.Error = &Error{refused.Refusal, err.Error()}
	} else if err != nil {
		reply.Error = &Error{Text: err.Error()}
	}
	_ = send(conn, reply) // the caller may have left
}

func (s *Server) serveKeeper(conn *net.UnixConn, isPlugin bool) {
	var offered []string
	for {
		m, err := receive(conn)
		if err != nil {
			return
		} else if m.Verb == verbSynced {
			break
		}
		offered = append(offered, m.Mount)
		s.take(m.Mount, m.fds)
	}
	if s.addKeeper(conn, isPlugin, offered) == nil {
		_, _ = conn.Read(make([]byte, 1)) // until it is gone
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.keepers, conn)
}

func (s *Server) addKeeper(conn *net.UnixConn, isPlugin bool, offered []string) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	has := map[string]bool{}
	for _, id := range offered {
		if has[id] = true; s.mounts[id] == nil && err == nil {
			err = send(conn, message{Verb: verbDrop, Mount: id})
		}
	}
	for id, m := range s.mounts {
		if !has[id] && m.fds != nil && err == nil {
			err = send(conn, message{Verb: verbHold, Mount: id, fds: m.fds})
		}
	}
	if err == nil {
		s.keepers[conn], err = isPlugin, send(conn, message{Verb: verbSynced, Store: s.store})
	}
	return err
}

// TakeFrom takes over what a keeper in this process has.
func (s *Server) TakeFrom(k *Keeper) {
	for id, fds := range k.held {
		s.take(id, fds)
	}
	clear(k.held)
}

func (s *Server) take(id string, fds []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.mounts[id]; m != nil && m.fds == nil && len(fds) > 0 {
		m.fds = fds
		close(m.held)
		s.tellKeepers(message{Verb: verbHold, Mount: id, fds: fds})
	} else {
		closeAll(fds)
	}
}

// tellKeepers ends the connection of one that does not listen. That one starts afresh.
func (s *Server) tellKeepers(m message) {
	for conn := range s.keepers {
		if send(conn, m) != nil {
			_ = conn.Close()
			delete(s.keepers, conn)
		}
	}
}

// Hold copies a new mount's descriptors. When it returns, the keepers have them, or their sockets do.
func (s *Server) Hold(id string, fds ...int) error {
	copies, err := duplicate(fds)
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.mounts[id] = &mount{held: make(chan struct{})}
	s.mu.Unlock()
	s.take(id, copies)
	return nil
}

// Held returns a channel that is closed once an expected mount's descriptors are back.
func (s *Server) Held(id string) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mounts[id].held
}

// Copies returns new descriptors for a mount that is held.
func (s *Server) Copies(id string) ([]int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return duplicate(s.mounts[id].fds)
}

// Drop has everyone let go of a mount.
func (s *Server) Drop(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.mounts[id]; m != nil {
		closeAll(m.fds)
		delete(s.mounts, id)
		s.tellKeepers(message{Verb: verbDrop, Mount: id})
	}
}

// Census counts the mounts, and reports whether a plugin is among their keepers.
func (s *Server) Census() (mounts int, hasPlugin bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, isPlugin := range s.keepers {
		hasPlugin = hasPlugin || isPlugin
	}
	return len(s.mounts), hasPlugin
}
