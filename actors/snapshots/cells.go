package snapshots

import (
	"context"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// cacheBytes bounds the cells and lists that are kept, but for the newest.
const cacheBytes = 32 << 20

// cellCache is shared by the workers.
type cellCache struct {
	items *lru.Cache[cacheKey, cached]
	bytes atomic.Int64
}

// cacheKey has no piece for a list of them.
type cacheKey struct {
	digest string
	ref    fabric.CellRef
}

type cached struct {
	cell    fabric.Cell
	catalog *layout.Catalog
	bytes   int
}

func newCellCache() *cellCache {
	c := &cellCache{}
	c.items, _ = lru.NewWithEvict(4096, func(_ cacheKey, it cached) { c.bytes.Add(-int64(it.bytes)) }) // it refuses only a size below one
	return c
}

func (c *cellCache) get(key cacheKey, load func() (cached, error)) (cached, error) {
	if it, found := c.items.Get(key); found {
		return it, nil
	}
	it, err := load()
	if err != nil {
		return it, err
	}
	if known, _ := c.items.ContainsOrAdd(key, it); !known {
		c.bytes.Add(int64(it.bytes))
	}
	for c.bytes.Load() > cacheBytes && c.items.Len() > 1 {
		c.items.RemoveOldest()
	}
	return it, nil
}

// cells is one snapshot as a layout.Source, for one request.
type cells struct {
	source
	ctx context.Context
	of  file
}

func (s source) cells(ctx context.Context, of file) cells { return cells{s, ctx, of} }

func (c cells) Spaces() ([]fabric.Space, error) {
	return []fabric.Space{fabric.NewSpace(c.of.space)}, nil
}

func (c cells) Space(name string) (fabric.Space, error) { return fabric.NewSpace(name), nil }

func (c cells) Catalog(space string) (*layout.Catalog, error) {
	it, err := c.cache.get(cacheKey{c.of.digest, fabric.CellRef{Space: space}}, func() (cached, error) {
		pieces, err := c.view(c.of).Pieces(c.ctx, space)
		catalog := layout.NewCatalog(pieces)
		return cached{catalog: catalog, bytes: catalog.Footprint()}, err
	})
	return it.catalog, err
}

func (c cells) Entities(space string) (*layout.Catalog, error) { return c.Catalog(space) }

func (c cells) Piece(key fabric.PieceKey) (fabric.Piece, error) {
	return c.view(c.of).Piece(c.ctx, key)
}

func (c cells) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	it, err := c.cache.get(cacheKey{c.of.digest, ref}, func() (cached, error) {
		cell, err := c.view(c.of).Cell(c.ctx, ref)
		if err != nil {
			return cached{}, err
		}
		return cached{cell: cell, bytes: cell.Value.Footprint()}, nil
	})
	return it.cell, err
}

func (c cells) ListChanged(string) time.Time { return time.Unix(0, c.of.created) }

func (c cells) Program() string { return c.Config.Program }
