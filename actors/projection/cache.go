package projection

import (
	"container/list"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// errNotLoaded is the cache's answer for something that it lacks. The key is
// then in cache.wanted.
const errNotLoaded messages.Error = "not loaded"

type itemKind uint8

const (
	spacesItem itemKind = iota
	// newSpacesItem is the list of spaces read afresh, to look for one that
	// the cached list lacks. It is never kept.
	newSpacesItem
	catalogItem
	// entitiesItem is never kept either: the feed does not tell of every new entity.
	entitiesItem
	pieceItem
	pieceNameItem
	cellItem
)

type itemKey struct {
	kind  itemKind
	space string
	piece fabric.PieceID
	name  string
}

func spacesKey() itemKey { return itemKey{kind: spacesItem} }

func cellKey(ref fabric.CellRef) itemKey {
	return itemKey{cellItem, ref.Space, ref.Piece, string(ref.Name)}
}

func pieceKey(space string, id fabric.PieceID) itemKey {
	return itemKey{kind: pieceItem, space: space, piece: id}
}

// item is the result of a load. Its kind says which field is set.
type item struct {
	key     itemKey
	spaces  []fabric.Space
	catalog *layout.Catalog
	piece   fabric.Piece
	cell    fabric.Cell
	// missing is the store's ErrNotFound or its denial, shown to the load's waiters only.
	missing error
	// loadedAt is the cell's version when it was loaded.
	loadedAt fabric.Seq
	// caughtUp is the newest change by another writer that came with a commit, not the feed.
	caughtUp fabric.Seq

	cost  int
	place *list.Element
}

// cache is what has been loaded from the store, within a memory budget.
type cache struct {
	reachable []string
	program   string
	// open is set if the store has more entities than pieces.
	open   bool
	budget int
	items  map[itemKey]*item
	recent list.List // of *item, the most recently used first
	cost   int
	loads  map[itemKey]*load
	wanted itemKey
	// outdated is set while waiters are served from a load that a change has
	// overtaken. The kernel must not cache their answers.
	outdated    bool
	born        time.Time
	listChanged map[string]time.Time
}

var _ layout.Source = (*cache)(nil)

func newCache(cfg Config, now time.Time) *cache {
	_, open := cfg.Backend.(fabric.Open)
	return &cache{
		open: open, reachable: cfg.Spaces, program: cfg.Program, budget: cfg.CacheBudget, born: now,
		items: map[itemKey]*item{}, loads: map[itemKey]*load{}, listChanged: map[string]time.Time{},
	}
}

func (c *cache) get(key itemKey) (*item, error) {
	it := c.items[key]
	if it == nil {
		c.wanted = key
		return &item{}, errNotLoaded
	}
	c.recent.MoveToFront(it.place)
	return it, it.missing
}

func (c *cache) put(it *item) {
	c.drop(it.key)
	c.items[it.key], it.place = it, c.recent.PushFront(it)
	c.weigh(it)
}

func (c *cache) weigh(it *item) {
	const perItem = 600
	c.cost -= it.cost
	it.cost = perItem + len(it.piece.Summary) + len(it.piece.Title)
	switch {
	case it.cell.Value != nil:
		it.cost += it.cell.Value.Footprint()
	case it.key.kind == catalogItem && it.catalog != nil:
		it.cost += it.catalog.Footprint()
	}
	c.cost += it.cost
}

func (c *cache) drop(key itemKey) {
	if it := c.items[key]; it != nil {
		delete(c.items, key)
		c.recent.Remove(it.place)
		c.cost -= it.cost
	}
}

// evict drops the least recently used items. It keeps the pieces that are being
// written, and the one in use, however large: a request may need all its cells.
func (c *cache) evict(beingWritten func(fabric.PieceID) bool) {
	if c.cost <= c.budget {
		return
	}
	newest, _ := c.recent.Front().Value.(*item)
	for place := c.recent.Back(); place != newest.place && c.cost > c.budget; {
		it, _ := place.Value.(*item)
		place = place.Prev()
		inUse := it.key.piece != "" && (it.key.piece == newest.key.piece || beingWritten(it.key.piece))
		if !inUse && it.key.kind != spacesItem {
			c.drop(it.key)
		}
	}
}
