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
	"net/url"
	"os"
	"sync"
	"sync/atomic"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/location"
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
	// OnDemand leaves that default out, since connecting to a space creates it.
	OnDemand bool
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
	lifetime  context.Context
	cancel    context.CancelFunc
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
	fabric.Handlers
} = (*Backend)(nil)

// Open connects to the server at an http:// or https:// URL.
func Open(ctx context.Context, address string, opts Options) (*Backend, error) {
	server, err := location.ParseServer(address)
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
	b.lifetime, b.cancel = context.WithCancel(context.Background())
	if len(opts.Spaces) == 0 && !opts.OnDemand {
		opts.Spaces = []string{fabric.HomeSpace}
	}
	for _, name := range opts.Spaces {
		if err := b.OpenSpace(ctx, name); err != nil {
			return nil, errors.Join(fmt.Errorf("open the space %s: %w", name, err), b.Close())
		}
	}
	return b, nil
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
		err := s.withConnection(ctx, func() error {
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
	b.cancel()
	b.mu.Unlock()
	for _, s := range b.all() {
		s.session.Interrupt()
		_ = s.withLock(context.Background(), func() error {
			s.stopDisconnectReport()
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

// HandlerRefusal implements fabric.Handlers.
func (b *Backend) HandlerRefusal() error {
	if b.Execution() == ExecutionOff {
		return errNoExecution()
	}
	return nil
}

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
