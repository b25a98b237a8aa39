package faults

import (
	"context"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

type lockingStore interface {
	fabric.Fleet
	fabric.Locks
}

// locking is a type of its own, since a gateway finds these abilities by a type assertion.
type locking struct {
	*Backend
	store lockingStore
}

var _ lockingStore = locking{}

// withSnapshots passes those on, with no faults.
type withSnapshots struct {
	locking
	snapshots
}

// snapshots names the embedded field apart from the method Snapshots.
type snapshots = fabric.Snapshots

// WithLocks returns the backend with fabric.Fleet and fabric.Locks, if the wrapped store has both, and then with its fabric.Snapshots.
func (b *Backend) WithLocks() fabric.Backend {
	store, hasLocks := b.inner.(lockingStore)
	if kept, ok := b.inner.(fabric.Snapshots); ok && hasLocks {
		return withSnapshots{locking{b, store}, kept}
	} else if hasLocks {
		return locking{b, store}
	}
	return b
}

func (l locking) Beat(ctx context.Context, g fabric.Gateway, timeout time.Duration) (fabric.Membership, error) {
	return through(ctx, l.Backend, func() (fabric.Membership, error) { return l.store.Beat(ctx, g, timeout) })
}

func (l locking) Leave(ctx context.Context, id string) error {
	if err := l.pass(ctx); err != nil {
		return err
	}
	return l.store.Leave(ctx, id)
}

func (l locking) Gateways(ctx context.Context) ([]fabric.Gateway, error) {
	return through(ctx, l.Backend, func() ([]fabric.Gateway, error) { return l.store.Gateways(ctx) })
}

func (l locking) Maintain(ctx context.Context, term uint64) (bool, error) {
	return through(ctx, l.Backend, func() (bool, error) { return l.store.Maintain(ctx, term) })
}

func (l locking) Claim(ctx context.Context, c fabric.Claim) (fabric.ClaimResult, error) {
	return through(ctx, l.Backend, func() (fabric.ClaimResult, error) { return l.store.Claim(ctx, c) })
}

func (l locking) Claims(ctx context.Context, gateway string) (fabric.Claims, error) {
	return through(ctx, l.Backend, func() (fabric.Claims, error) { return l.store.Claims(ctx, gateway) })
}

func (l locking) ClaimsChanged() <-chan struct{} { return l.store.ClaimsChanged() }
