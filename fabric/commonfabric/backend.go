// Package commonfabric is a fabric.Backend on a Common Fabric server.
//
// The server stores documents, and a piece is several of them, held together by
// links. The backend watches the documents behind each piece that it was asked
// for, shows them as cells, and turns a cell's patches back into theirs. It runs
// no pattern: handlers and computed values are the server's.
package commonfabric

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
)

const (
	// maxSpaces bounds the connections that looking names up can open.
	maxSpaces     = 256
	defaultBudget = 256 << 20
)

// Options configure a Backend.
type Options struct {
	// Identity is the path of a key file.
	Identity string
	// Spaces are connected at once, by name or DID. The default is home.
	Spaces []string
	// Budget is the memory for one space's documents, in bytes. The default is 256 MiB.
	Budget int
}

// Execution says whether the server runs patterns. It shows only when a handler is called.
type Execution string

// The answers.
const (
	ExecutionUnknown Execution = "unknown"
	ExecutionOn      Execution = "on"
	ExecutionOff     Execution = "off"
)

// Backend is a connection to one server, as one identity.
type Backend struct {
	server    *url.URL
	identity  memory.Identity
	budget    int
	feed      *feed
	attempts  attempts
	execution atomic.Pointer[Execution]
	life      context.Context
	end       context.CancelFunc
	running   sync.WaitGroup

	mu     sync.Mutex
	spaces map[string]*space
}

var _ interface {
	fabric.Backend
	fabric.Receipts
	fabric.Resetter
	fabric.Versions
	fabric.Open
} = (*Backend)(nil)

// IsURL reports whether a store's location names such a server.
func IsURL(location string) bool {
	return strings.HasPrefix(location, "http://") || strings.HasPrefix(location, "https://")
}

// ParseURL checks a server's URL.
func ParseURL(location string) (*url.URL, error) {
	server, err := url.Parse(location)
	if err != nil || !IsURL(location) || server.Host == "" || server.User != nil || server.RawQuery != "" {
		return nil, errors.New("a Common Fabric server's URL looks like https://host:port, without a password or a query")
	}
	return server, nil
}

// Open connects to the server at an http:// or https:// URL.
func Open(ctx context.Context, location string, opts Options) (*Backend, error) {
	server, err := ParseURL(location)
	if err != nil {
		return nil, err
	} else if opts.Identity == "" {
		return nil, errors.New("a Common Fabric server needs a key file; pass --identity, or set CF_IDENTITY")
	}
	b := &Backend{server: server, budget: cmp.Or(opts.Budget, defaultBudget), feed: newFeed(), spaces: map[string]*space{}}
	file, err := os.ReadFile(opts.Identity)
	if err == nil {
		b.identity, err = memory.ParseIdentity(file)
	}
	if err != nil {
		return nil, fmt.Errorf("read the identity %s: %w", opts.Identity, err)
	}
	b.attempts.byID = map[fabric.OpID]*attempt{}
	b.execution.Store(new(ExecutionUnknown))
	b.life, b.end = context.WithCancel(context.Background())
	if len(opts.Spaces) == 0 {
		opts.Spaces = []string{fabric.HomeSpace}
	}
	for _, name := range opts.Spaces {
		if err := b.OpenSpace(ctx, name); err != nil {
			return nil, errors.Join(fmt.Errorf("open the space %s: %w", name, err), b.Close())
		}
	}
	return b, nil
}

// OpenSpace implements fabric.Open.
func (b *Backend) OpenSpace(ctx context.Context, name string) error {
	s, err := b.space(ctx, name)
	if err == nil && s.refusal.Load() != nil {
		return *s.refusal.Load()
	}
	return err
}

// space keeps one that is refused, so that it is not asked for again.
func (b *Backend) space(ctx context.Context, name string) (*space, error) {
	b.mu.Lock()
	s, full := b.spaces[name], len(b.spaces) >= maxSpaces
	b.mu.Unlock()
	named := fabric.Space{Name: name, DID: name}
	switch {
	case s != nil:
		return s, nil
	case name == "" || name[0] == '.':
		return nil, fabric.ErrNotFound
	case full:
		return nil, fmt.Errorf("%w: a mount connects at most %d spaces", fabric.ErrNotFound, maxSpaces)
	case !strings.HasPrefix(name, "did:key:"):
		named = fabric.NewSpace(name)
	}
	s = newSpace(b, named)
	if err := s.connect(ctx); err != nil && s.refusal.Load() == nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.spaces[name] != nil || b.life.Err() != nil {
		s.unlisten()
		s.session.Disconnect(memory.ErrNotSent)
		return cmp.Or(b.spaces[name], s), b.life.Err()
	}
	b.spaces[name] = s
	b.running.Go(func() { s.follow(b.life) })
	b.feed.add([]fabric.Change{{Kind: fabric.SpaceCreated, Time: time.Now(), Space: name}})
	return s, nil
}

func (b *Backend) all() []*space {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.SortedFunc(maps.Values(b.spaces), func(x, y *space) int { return cmp.Compare(x.Name, y.Name) })
}

// lost breaks the feed, on which the gateway probes, unless a new connection is there already.
func (b *Backend) lost(s *space, cause error) {
	_ = s.inTurn(b.life, func() error {
		if !s.session.Connected() && s.refusal.Load() == nil {
			b.feed.setBroken(s.Name, fmt.Errorf("the connection for %s is lost: %w", s.Name, cause))
		}
		return nil
	})
}

func (b *Backend) in(ctx context.Context, name string, work func(*space) error) error {
	s, err := b.space(ctx, name)
	if err != nil {
		return err
	}
	return s.online(ctx, func() error { return work(s) })
}

// Spaces implements fabric.Backend with those that are connected: a server lists none.
func (b *Backend) Spaces(context.Context) (spaces []fabric.Space, _ error) {
	for _, s := range b.all() {
		if s.refusal.Load() == nil {
			spaces = append(spaces, s.Space)
		}
	}
	return spaces, nil
}

// Pieces implements fabric.Backend with those in the registry.
func (b *Backend) Pieces(ctx context.Context, name string) (pieces []fabric.Piece, err error) {
	err = b.in(ctx, name, func(s *space) error {
		c, err := s.loadCatalog(ctx)
		if err == nil {
			pieces = c.pieces
		}
		return err
	})
	return pieces, err
}

// Piece implements fabric.Backend. By its ID, any document is one.
func (b *Backend) Piece(ctx context.Context, wanted fabric.PieceKey) (piece fabric.Piece, err error) {
	err = b.in(ctx, wanted.Space, func(s *space) error {
		c, err := s.loadCatalog(ctx)
		if err != nil {
			return err
		} else if wanted.ID == "" {
			i, found := slices.BinarySearchFunc(c.pieces, wanted.Name, func(p fabric.Piece, name string) int { return cmp.Compare(p.Name, name) })
			if !found {
				return fabric.ErrNotFound
			}
			wanted.ID = c.pieces[i].ID
		}
		if piece = c.byID[wanted.ID]; piece.ID != "" {
			return nil
		}
		v, err := s.loadView(ctx, wanted.ID)
		if err == nil {
			piece = v.piece
		}
		return err
	})
	return piece, err
}

// Entities implements fabric.Open.
func (b *Backend) Entities(ctx context.Context, name string) (ids []fabric.PieceID, err error) {
	err = b.in(ctx, name, func(s *space) error {
		documents, err := s.session.List(ctx)
		for _, id := range documents {
			if documentID(pieceID(id)) == id {
				ids = append(ids, pieceID(id))
			}
		}
		return err
	})
	return ids, err
}

// Cell implements fabric.Backend.
func (b *Backend) Cell(ctx context.Context, ref fabric.CellRef) (cell fabric.Cell, err error) {
	err = b.in(ctx, ref.Space, func(s *space) error {
		v, err := s.loadView(ctx, ref.Piece)
		if err == nil {
			cell = v.cells[ref.Name]
		}
		return err
	})
	return cell, err
}

// Versions implements fabric.Versions. It asks the server, so that an audit also finds what a watch has missed.
func (b *Backend) Versions(ctx context.Context, refs []fabric.CellRef) ([]fabric.Seq, error) {
	versions := make([]fabric.Seq, len(refs))
	for _, s := range b.all() {
		if s.refusal.Load() != nil || !slices.ContainsFunc(refs, func(ref fabric.CellRef) bool { return ref.Space == s.Name }) {
			continue
		}
		if err := s.online(ctx, func() error { return s.recheck(ctx, refs, versions) }); err != nil {
			return nil, err
		}
	}
	return versions, nil
}

// Head implements fabric.Backend.
func (b *Backend) Head(context.Context) (fabric.Seq, error) { return b.feed.head(), nil }

// Changes implements fabric.Backend, for the pieces that were asked for.
func (b *Backend) Changes(ctx context.Context, after fabric.Seq) ([]fabric.Change, error) {
	return b.feed.await(ctx, after)
}

// Ping implements fabric.Backend. A space that is refused counts only if all are.
func (b *Backend) Ping(ctx context.Context) (refusal error) {
	healthy := false
	for _, s := range b.all() {
		err := s.online(ctx, func() error {
			err := s.ack(ctx)
			if err != nil {
				s.disconnect(err)
			}
			return err
		})
		if s.refusal.Load() == nil && err != nil {
			return err
		}
		healthy, refusal = healthy || err == nil, cmp.Or(refusal, err)
	}
	if healthy {
		return nil
	}
	return refusal
}

// Reset implements fabric.Resetter.
func (b *Backend) Reset(context.Context) error {
	for _, s := range b.all() {
		s.session.Interrupt()
	}
	return nil
}

// Close implements fabric.Backend.
func (b *Backend) Close() error {
	b.mu.Lock()
	b.end()
	b.mu.Unlock()
	for _, s := range b.all() {
		s.session.Interrupt()
		_ = s.inTurn(context.Background(), func() error {
			s.unlisten()
			s.session.Disconnect(memory.ErrNotSent)
			return nil
		})
	}
	b.running.Wait()
	return nil
}

// DID names the identity.
func (b *Backend) DID() string { return b.identity.DID() }

// Execution says what is known of the server's running of patterns.
func (b *Backend) Execution() Execution { return *b.execution.Load() }

// Refusals has the cause for each space that the server will not open.
func (b *Backend) Refusals() map[string]string {
	causes := map[string]string{}
	for _, s := range b.all() {
		if refusal := s.refusal.Load(); refusal != nil {
			causes[s.Name] = (*refusal).Error()
		}
	}
	return causes
}
