// Package faults wraps a store so that tests and chaos scenarios can make it
// misbehave.
package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
)

// Fault is a way to misbehave.
type Fault string

// The faults.
const (
	// None passes every call on.
	None Fault = ""
	// Stall holds every call until the fault is lifted or its context ends.
	Stall Fault = "stall"
	// Hang holds every call until the fault is lifted, whatever its context,
	// and then passes it on: a commit arrives long after its deadline.
	Hang Fault = "hang"
	// SlowCommit holds only commits, until the fault is lifted or their context ends.
	SlowCommit Fault = "slow-commit"
	// LateReply applies commits, but holds their answers and all other calls
	// until the fault is lifted.
	LateReply Fault = "late-reply"
	// LostReply applies commits, and answers them with a broken connection.
	LostReply Fault = "lost-reply"
	// Reject refuses commits.
	Reject Fault = "reject"
	// Full refuses commits for lack of space.
	Full Fault = "full"
	// Down fails every call at once.
	Down Fault = "down"
	// Wedged is Down until the backend is reset.
	Wedged Fault = "wedged"
	// BrokenFeed fails the change feed, and SilentFeed holds it. All else works.
	BrokenFeed Fault = "broken-feed"
	SilentFeed Fault = "silent-feed"
)

// Backend is a store with one fault at a time.
type Backend struct {
	inner fabric.Backend

	mu       sync.Mutex // guards the rest
	fault    Fault
	changed  chan struct{} // closed when the fault is replaced
	held     int
	affected int
}

var (
	_ fabric.Backend  = (*Backend)(nil)
	_ fabric.Receipts = (*Backend)(nil)
	_ fabric.Resetter = (*Backend)(nil)
	_ fabric.Files    = (*Backend)(nil)
	_ fabric.Newest   = (*Backend)(nil)
)

// Wrap returns inner, without a fault yet.
func Wrap(inner fabric.Backend) *Backend { return &Backend{inner: inner, changed: make(chan struct{})} }

// Set replaces the fault, which lets go of the calls that it held.
func (b *Backend) Set(fault Fault) {
	b.mu.Lock()
	defer b.mu.Unlock()
	close(b.changed)
	b.fault, b.changed = fault, make(chan struct{})
}

// Commits returns how many commits a fault is holding, and how many have met one.
func (b *Backend) Commits() (held, affected int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.held, b.affected
}

func (b *Backend) current() (Fault, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.fault, b.changed
}

func (b *Backend) count(held, affected int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.held, b.affected = b.held+held, b.affected+affected
}

// pass returns once a call may go on.
func (b *Backend) pass(ctx context.Context) error {
	switch fault, lifted := b.current(); fault {
	case Down, Wedged:
		return fmt.Errorf("%w: injected outage", fabric.ErrUnavailable)
	case Hang:
		<-lifted
	case Stall, LateReply:
		return hold(ctx, lifted)
	default:
	}
	return nil
}

func hold(ctx context.Context, lifted <-chan struct{}) error {
	select {
	case <-lifted:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func through[Result any](ctx context.Context, b *Backend, call func() (Result, error)) (none Result, err error) {
	if err := b.pass(ctx); err != nil {
		return none, err
	}
	return call()
}

// Commit implements fabric.Backend.
func (b *Backend) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	fault, lifted := b.current()
	if fault == None {
		return b.inner.Commit(ctx, c)
	}
	b.count(1, 1)
	defer b.count(-1, 0)
	switch fault {
	case Reject:
		return nil, fmt.Errorf("%w: injected refusal", fabric.ErrRejected)
	case Full:
		return nil, fmt.Errorf("%w: injected", fabric.ErrFull)
	case SlowCommit:
		if err := hold(ctx, lifted); err != nil {
			return nil, err
		}
	case Hang:
		<-lifted
		ctx = context.WithoutCancel(ctx)
	case LateReply:
		defer func() { <-lifted }()
	case LostReply:
		_, _ = b.inner.Commit(ctx, c) // whatever it said is lost
		return nil, errors.New("injected: connection reset")
	default:
		if err := b.pass(ctx); err != nil {
			return nil, err
		}
	}
	return b.inner.Commit(ctx, c)
}

// Settle implements fabric.Receipts, if the wrapped store does.
func (b *Backend) Settle(ctx context.Context, id fabric.OpID) (fabric.Receipt, error) {
	return through(ctx, b, func() (fabric.Receipt, error) {
		if receipts, ok := b.inner.(fabric.Receipts); ok {
			return receipts.Settle(ctx, id)
		}
		return fabric.Receipt{}, fabric.ErrCompacted
	})
}

// Changes implements fabric.Backend. A fault also catches a call that waits.
func (b *Backend) Changes(ctx context.Context, after fabric.Seq) ([]fabric.Change, error) {
	var (
		changes []fabric.Change
		err     error
	)
	if fault, _ := b.current(); fault != BrokenFeed {
		changes, err = through(ctx, b, func() ([]fabric.Change, error) { return b.inner.Changes(ctx, after) })
	}
	switch fault, lifted := b.current(); {
	case fault == BrokenFeed || changes == nil && err == nil:
		return nil, errors.New("injected: the feed is broken")
	case fault == SilentFeed:
		err = cmp.Or(hold(ctx, lifted), err)
	}
	return through(ctx, b, func() ([]fabric.Change, error) { return changes, err })
}

// Spaces implements fabric.Backend.
func (b *Backend) Spaces(ctx context.Context) ([]fabric.Space, error) {
	return through(ctx, b, func() ([]fabric.Space, error) { return b.inner.Spaces(ctx) })
}

// Pieces implements fabric.Backend.
func (b *Backend) Pieces(ctx context.Context, space string) ([]fabric.Piece, error) {
	return through(ctx, b, func() ([]fabric.Piece, error) { return b.inner.Pieces(ctx, space) })
}

// Piece implements fabric.Backend.
func (b *Backend) Piece(ctx context.Context, key fabric.PieceKey) (fabric.Piece, error) {
	return through(ctx, b, func() (fabric.Piece, error) { return b.inner.Piece(ctx, key) })
}

// Cell implements fabric.Backend.
func (b *Backend) Cell(ctx context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	return through(ctx, b, func() (fabric.Cell, error) { return b.inner.Cell(ctx, ref) })
}

// ViewFiles implements fabric.Files, if the wrapped store does.
func (b *Backend) ViewFiles(ctx context.Context, space string, read func(fabric.FileView) error) error {
	files, ok := b.inner.(fabric.Files)
	if !ok {
		return fabric.ErrNotFound
	} else if err := b.pass(ctx); err != nil {
		return err
	}
	return files.ViewFiles(ctx, space, read)
}

// Versions implements fabric.Versions.
func (b *Backend) Versions(ctx context.Context, refs []fabric.CellRef) ([]fabric.Seq, error) {
	return through(ctx, b, func() ([]fabric.Seq, error) {
		if versioned, ok := b.inner.(fabric.Versions); ok {
			return versioned.Versions(ctx, refs)
		}
		versions := make([]fabric.Seq, len(refs))
		for i, ref := range refs {
			cell, err := b.inner.Cell(ctx, ref)
			if err != nil && !errors.Is(err, fabric.ErrNotFound) {
				return nil, err
			}
			versions[i] = cell.Version
		}
		return versions, nil
	})
}

// Head implements fabric.Backend.
func (b *Backend) Head(ctx context.Context) (fabric.Seq, error) {
	return through(ctx, b, func() (fabric.Seq, error) { return b.inner.Head(ctx) })
}

// Newest implements fabric.Newest.
func (b *Backend) Newest(ctx context.Context) (fabric.Seq, error) {
	if inner, ok := b.inner.(fabric.Newest); ok {
		return through(ctx, b, func() (fabric.Seq, error) { return inner.Newest(ctx) })
	}
	return b.Head(ctx)
}

// NewestAtMost implements fabric.Newest. It makes no call that a fault could meet.
func (b *Backend) NewestAtMost() (fabric.Seq, bool) {
	if inner, ok := b.inner.(fabric.Newest); ok {
		return inner.NewestAtMost()
	}
	return 0, false
}

// Ping implements fabric.Backend.
func (b *Backend) Ping(ctx context.Context) error {
	if err := b.pass(ctx); err != nil {
		return err
	}
	return b.inner.Ping(ctx)
}

// Reset implements fabric.Resetter.
func (b *Backend) Reset(ctx context.Context) error {
	if fault, _ := b.current(); fault == Wedged {
		b.Set(None)
	}
	if resetter, ok := b.inner.(fabric.Resetter); ok {
		return resetter.Reset(ctx)
	}
	return nil
}

// Close lifts the fault and closes the wrapped store.
func (b *Backend) Close() error {
	b.Set(None)
	return b.inner.Close()
}
