// Package routed is a Backend whose spaces lie in several stores.
package routed

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
)

// Backend passes each call to the store of its space. It has no layers, since no
// commit can span two stores.
type Backend struct {
	// Stores must not be empty. Of gives the index of a space's.
	Stores []fabric.Backend
	Of     func(space string) int
	// IsDown, if set, has Spaces take a store's from Known instead of asking it.
	IsDown func(shard int) bool
	Known  []fabric.Space
}

var (
	_ fabric.Backend  = Backend{}
	_ fabric.Receipts = Backend{}
	_ fabric.Resetter = Backend{}
	_ fabric.Files    = Backend{}
)

// Shards returns the stores behind a backend, or itself alone. Each has a feed and
// positions of its own, and that feed may have spaces that belong to another.
func Shards(backend fabric.Backend) []fabric.Backend {
	if b, ok := backend.(Backend); ok {
		return b.Stores
	}
	return []fabric.Backend{backend}
}

// ShardOf returns the index in Shards of the store that has a space.
func ShardOf(backend fabric.Backend, space string) int {
	if b, ok := backend.(Backend); ok {
		return b.Of(space)
	}
	return 0
}

// StoreOf returns the store that has a space.
func StoreOf(backend fabric.Backend, space string) fabric.Backend {
	return Shards(backend)[ShardOf(backend, space)]
}

func (b Backend) each(call func(i int, store fabric.Backend) error) error {
	var group errgroup.Group
	for i, store := range b.Stores {
		group.Go(func() error { return call(i, store) })
	}
	return group.Wait()
}

// Spaces implements fabric.Backend.
func (b Backend) Spaces(ctx context.Context) ([]fabric.Space, error) {
	found := make([][]fabric.Space, len(b.Stores))
	err := b.each(func(i int, store fabric.Backend) error {
		spaces, err := slices.Clone(b.Known), error(nil)
		if b.IsDown == nil || !b.IsDown(i) {
			spaces, err = store.Spaces(ctx)
		}
		found[i] = slices.DeleteFunc(spaces, func(s fabric.Space) bool { return b.Of(s.Name) != i })
		return err
	})
	return slices.SortedFunc(slices.Values(slices.Concat(found...)), func(x, y fabric.Space) int { return cmp.Compare(x.Name, y.Name) }), err
}

// Pieces implements fabric.Backend.
func (b Backend) Pieces(ctx context.Context, space string) ([]fabric.Piece, error) {
	return b.Stores[b.Of(space)].Pieces(ctx, space)
}

// Piece implements fabric.Backend.
func (b Backend) Piece(ctx context.Context, key fabric.PieceKey) (fabric.Piece, error) {
	return b.Stores[b.Of(key.Space)].Piece(ctx, key)
}

// Cell implements fabric.Backend.
func (b Backend) Cell(ctx context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	return b.Stores[b.Of(ref.Space)].Cell(ctx, ref)
}

// Commit implements fabric.Backend.
func (b Backend) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	return b.Stores[b.Of(c.Space)].Commit(ctx, c)
}

// ViewFiles implements fabric.Files.
func (b Backend) ViewFiles(ctx context.Context, space string, read func(fabric.FileView) error) error {
	if files, ok := b.Stores[b.Of(space)].(fabric.Files); ok {
		return files.ViewFiles(ctx, space, read)
	}
	return fabric.ErrNotFound
}

// Head implements fabric.Backend.
func (b Backend) Head(ctx context.Context) (fabric.Seq, error) { return b.Stores[0].Head(ctx) }

// Changes implements fabric.Backend.
func (b Backend) Changes(ctx context.Context, after fabric.Seq) ([]fabric.Change, error) {
	return b.Stores[0].Changes(ctx, after)
}

// Settle implements fabric.Receipts. An ID does not say where it was used.
func (b Backend) Settle(ctx context.Context, id fabric.OpID) (fabric.Receipt, error) {
	receipts := make([]fabric.Receipt, len(b.Stores))
	err := b.each(func(i int, store fabric.Backend) (err error) {
		if settler, ok := store.(fabric.Receipts); ok {
			receipts[i], err = settler.Settle(ctx, id)
			return err
		}
		return fabric.ErrCompacted
	})
	if i := slices.IndexFunc(receipts, func(r fabric.Receipt) bool { return r.Committed }); i >= 0 {
		return receipts[i], nil
	}
	return fabric.Receipt{}, err
}

// Ping implements fabric.Backend.
func (b Backend) Ping(ctx context.Context) error {
	return b.each(func(_ int, store fabric.Backend) error { return store.Ping(ctx) })
}

// Reset implements fabric.Resetter.
func (b Backend) Reset(ctx context.Context) error {
	return b.each(func(_ int, store fabric.Backend) error {
		if resetter, ok := store.(fabric.Resetter); ok {
			return resetter.Reset(ctx)
		}
		return nil
	})
}

// Close implements fabric.Backend.
func (b Backend) Close() (err error) {
	for _, store := range b.Stores {
		err = errors.Join(err, store.Close())
	}
	return err
}
