package commonfabric

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// followTimeout is how long the documents that a change has linked in may take to arrive.
const followTimeout = time.Minute

// space is one session, the documents that it watches, and what is shown of them.
type space struct {
	fabric.Space
	backend *Backend
	replica *replica
	// refusal is set permanently if the server rejects this identity.
	refusal atomic.Pointer[error]

	// lock guards the fields below.
	lock    chan struct{}
	session *memory.Session
	watched map[key]bool
	// stale holds the changes that are not shown yet.
	stale   map[key]bool
	views   map[fabric.PieceID]*view
	catalog *catalog
	// events counts the handlers' calls.
	events int64
	// limit is the size of the replica past which the space starts afresh.
	limit int
	// stopDisconnectReport stops the report of the present connection's end.
	stopDisconnectReport func() bool
}

func newSpace(b *Backend, named fabric.Space) *space {
	s := &space{Space: named, backend: b, replica: newReplica(), lock: make(chan struct{}, 1), limit: b.budget, stopDisconnectReport: func() bool { return false }}
	s.session = &memory.Session{Server: b.server, Identity: b.identity, Space: named.DID, Deliver: s.replica.deliver}
	s.watched, s.stale, s.views = map[key]bool{}, map[key]bool{}, map[fabric.PieceID]*view{}
	return s
}

func (s *space) withLock(ctx context.Context, work func() error) error {
	select {
	case s.lock <- struct{}{}:
		defer func() { <-s.lock }()
		return work()
	case <-ctx.Done():
		return fmt.Errorf("%w: the server is not keeping up", fabric.ErrUnavailable)
	}
}

// withConnection is withLock that first connects, and shows all the changes received.
func (s *space) withConnection(ctx context.Context, work func() error) error {
	return s.withLock(ctx, func() error {
		err := s.connect(ctx)
		if err == nil {
			_, err = s.refresh(ctx, nil)
		}
		if err != nil {
			return notApplied(err)
		}
		return work()
	})
}

// notApplied is for a failure before any commit was sent.
func notApplied(err error) error {
	if err == nil || fabric.NothingApplied(err) {
		return err
	} else if memory.RefusedWith(err, memory.Unauthorized) {
		return errDenied(fmt.Errorf("it: %w", err))
	}
	return fmt.Errorf("%w: %s", fabric.ErrUnavailable, err.Error())
}

func errDenied(refusal error) error {
	return rejected{fmt.Errorf("%w: the server refuses %s", layout.ErrDenied, refusal.Error())}
}

// rejected is an error that guarantees that nothing was applied. It has its cause's message.
type rejected struct{ error }

func (r rejected) Unwrap() []error { return []error{r.error, fabric.ErrRejected} }

func (s *space) connect(ctx context.Context) error {
	if refusal := s.refusal.Load(); refusal != nil {
		return *refusal
	} else if s.backend.lifetime.Err() != nil {
		return errors.New("the backend is closed")
	} else if s.session.Connected() {
		return nil
	}
	s.stopDisconnectReport()
	resumed, err := s.session.Connect(ctx)
	if memory.Permanent(err) {
		s.refusal.Store(new(errDenied(fmt.Errorf("%s in space %s: %w", s.backend.identity.DID(), s.Name, err))))
		s.backend.feed.setBroken(s.Name, nil)
		s.dropViews()
		return *s.refusal.Load()
	}
	// Frames may have been lost that the server considers delivered. A new server
	// may even have other sequence numbers.
	if all := slices.Collect(maps.Keys(s.watched)); err == nil && resumed {
		err = s.session.Fetch(ctx, all)
	} else if err == nil {
		if len(all) > 0 { // the server may have been restarted with other settings
			s.backend.execution.Store(new(ExecutionUnknown))
		}
		s.replica.clear()
		maps.Copy(s.stale, s.watched)
		err = s.session.Watch(ctx, all)
	}
	if err != nil {
		s.disconnect(err)
		return err
	}
	s.backend.feed.setBroken(s.Name, nil)
	lifetime := s.session.ConnContext()
	s.stopDisconnectReport = context.AfterFunc(lifetime, func() { s.backend.reportDisconnect(s, context.Cause(lifetime)) })
	return nil
}

// disconnect ends the connection, so that the next use starts from a known state.
func (s *space) disconnect(cause error) {
	s.session.Disconnect(cause)
	if len(s.watched) > 0 {
		s.backend.feed.setBroken(s.Name, cause)
	}
}

// dropViews drops all that is shown, and has the gateway do the same.
func (s *space) dropViews() {
	if len(s.views) > 0 || s.catalog != nil {
		s.backend.feed.skip()
	}
	s.views, s.catalog = map[fabric.PieceID]*view{}, nil
}

// resetIfOverBudget starts afresh once too much is watched: the protocol cannot end one watch.
func (s *space) resetIfOverBudget(ctx context.Context) error {
	if _, bytes := s.replica.progress(); bytes <= s.limit {
		return nil
	}
	drafts := slices.ContainsFunc(slices.Collect(maps.Values(s.views)), func(v *view) bool { return v.cells[fabric.Drafts].Value.Len() > 0 })
	if drafts { // they are nowhere else
		return nil
	}
	s.dropViews()
	clear(s.watched)
	err := s.session.Unwatch(ctx)
	s.replica.clear()
	if err == nil {
		_, err = s.loadCatalog(ctx)
	}
	_, needed := s.replica.progress()
	s.limit = max(s.backend.budget, 2*needed)
	return err
}

// read runs passes over the documents until a pass finds every document that it needs.
func (s *space) read(ctx context.Context, pass func(*readPass)) (*readPass, error) {
	for {
		r := &readPass{replica: s.replica, space: s.DID, watched: s.watched, used: map[key]document{}, edited: map[key]*fabric.Value{}}
		func() {
			s.replica.mu.Lock()
			defer s.replica.mu.Unlock()
			pass(r)
		}()
		if len(r.missing) == 0 {
			return r, nil
		}
		if err := s.session.Watch(ctx, r.missing); err != nil {
			return nil, err
		}
		for _, at := range r.missing {
			s.watched[at] = true
		}
	}
}

// follow shows the server's changes as they arrive.
func (s *space) follow(lifetime context.Context) {
	for {
		select {
		case <-s.replica.arrived:
		case <-lifetime.Done():
			return
		}
		ctx, cancel := context.WithTimeout(lifetime, followTimeout)
		_ = s.withLock(ctx, func() error { // whoever holds the lock shows them too
			if !s.session.Connected() {
				return nil
			}
			_, err := s.refresh(ctx, nil)
			if err == nil {
				err = s.ack(ctx)
			}
			if err != nil {
				s.disconnect(err)
			}
			return err
		})
		cancel()
	}
}

func (s *space) ack(ctx context.Context) error {
	seen, _ := s.replica.progress()
	return s.session.Ack(ctx, seen)
}
