package projection

import (
	"container/list"
	"errors"
	"slices"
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

func (c *cache) inReach(space string) bool {
	return len(c.reachable) == 0 || slices.Contains(c.reachable, space)
}

// Spaces implements layout.Source.
func (c *cache) Spaces() ([]fabric.Space, error) {
	it, err := c.get(spacesKey())
	return it.spaces, err
}

// Space implements layout.Source. Absence is never answered from the cache.
func (c *cache) Space(name string) (fabric.Space, error) {
	for _, key := range [...]itemKey{spacesKey(), {kind: newSpacesItem, space: name}} {
		if !c.inReach(name) {
			break
		}
		it, err := c.get(key)
		if i := slices.IndexFunc(it.spaces, func(s fabric.Space) bool { return s.Name == name }); i >= 0 {
			return it.spaces[i], nil
		}
		if err != nil && key.kind == newSpacesItem {
			return fabric.Space{}, err
		}
	}
	return fabric.Space{}, fabric.ErrNotFound
}

// Catalog implements layout.Source.
func (c *cache) Catalog(space string) (*layout.Catalog, error) {
	it, err := c.get(itemKey{kind: catalogItem, space: space})
	return it.catalog, err
}

// Entities implements layout.Source.
func (c *cache) Entities(space string) (*layout.Catalog, error) {
	if !c.open {
		return c.Catalog(space)
	}
	it, err := c.get(itemKey{kind: entitiesItem, space: space})
	return it.catalog, err
}

// Piece implements layout.Source. Absence is never answered from the cache.
func (c *cache) Piece(key fabric.PieceKey) (fabric.Piece, error) {
	if key.ID != "" {
		it, err := c.get(pieceKey(key.Space, key.ID))
		return it.piece, err
	}
	if listed := c.items[itemKey{kind: catalogItem, space: key.Space}]; listed != nil && listed.catalog != nil && !c.outdated {
		if piece, ok := listed.catalog.Named(key.Name); ok {
			c.put(&item{key: pieceKey(key.Space, piece.ID), piece: piece})
			return piece, nil
		}
	}
	nameKey := itemKey{kind: pieceNameItem, space: key.Space, name: key.Name}
	named, err := c.get(nameKey)
	if err != nil {
		return fabric.Piece{}, err
	}
	// A change drops the piece by its ID, and that outdates the name.
	if it, err := c.get(pieceKey(key.Space, named.piece.ID)); err == nil && it.piece.Name == key.Name {
		return it.piece, nil
	}
	c.drop(nameKey)
	c.wanted = nameKey
	return fabric.Piece{}, errNotLoaded
}

// Cell implements layout.Source.
func (c *cache) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	it, err := c.get(cellKey(ref))
	return it.cell, err
}

// ListChanged implements layout.Source.
func (c *cache) ListChanged(space string) time.Time {
	if changed, ok := c.listChanged[space]; ok {
		return changed
	}
	return c.born
}

// Program implements layout.Source.
func (c *cache) Program() string { return c.program }

// advanceCell applies a change to a cached cell. It returns the cell's value, or
// nil if that is not cached, and whether the change is news to the kernel.
func (c *cache) advanceCell(change fabric.Change) (value *fabric.Value, news bool) {
	key := cellKey(change.Ref())
	if l := c.loads[key]; l != nil {
		l.missed = append(l.missed, change)
	}
	it := c.items[key]
	if it == nil {
		return nil, true
	}
	if change.Seq <= it.cell.Version {
		return it.cell.Value, change.Seq <= it.loadedAt
	}
	next, err := it.cell.Advance(change)
	if err != nil {
		c.drop(key)
		return nil, true
	}
	it.cell = next
	c.weigh(it)
	return next.Value, true
}

// forgetListing drops what a change to a space or a piece outdates. Such
// changes arrive twice, from the commit and from the feed, and so out of order.
func (c *cache) forgetListing(change fabric.Change) {
	list, keys := change.Space, []itemKey{{kind: catalogItem, space: change.Space}, pieceKey(change.Space, change.Piece)}
	switch change.Kind {
	case fabric.SpaceCreated:
		c.listChanged[list] = time.Now() // an import fills a space that may be there
		list, keys = "", append(keys, spacesKey())
	case fabric.PieceDeleted:
		for _, name := range fabric.CellNames() {
			keys = append(keys, cellKey(fabric.CellRef{Space: change.Space, Piece: change.Piece, Name: name}))
		}
	default:
	}
	c.listChanged[list] = time.Now()
	for _, key := range keys {
		c.drop(key)
	}
	for key, l := range c.loads {
		byName := key.kind == newSpacesItem || (key.kind == pieceNameItem && key.space == change.Space)
		l.outdated = l.outdated || byName || slices.Contains(keys, key)
	}
}

func (c *cache) forgetCell(ref fabric.CellRef) {
	c.drop(cellKey(ref))
	if l := c.loads[cellKey(ref)]; l != nil {
		l.outdated = true
	}
}

func (c *cache) forgetAll() {
	for key := range c.items {
		c.drop(key)
	}
	for _, l := range c.loads {
		l.outdated = true
	}
	clear(c.listChanged)
	c.born = time.Now()
}

func isMissing(err error) bool { return errors.Is(err, fabric.ErrNotFound) }

// noteCaughtUp is for the changes that a commit, or its conflict, has brought.
func (c *cache) noteCaughtUp(changes []fabric.Change, own fabric.OpID) {
	for _, change := range changes {
		if it := c.items[cellKey(change.Ref())]; it != nil && change.Op != own {
			it.caughtUp = max(it.caughtUp, change.Seq)
		}
	}
}

// aheadOf reports whether a cell of the piece has a change that the others may
// lack until the feed is past the position.
func (c *cache) aheadOf(position fabric.Seq, piece layout.Location) bool {
	return slices.ContainsFunc(fabric.CellNames(), func(name fabric.CellName) bool {
		it := c.items[cellKey(piece.Sibling(name))]
		return it != nil && max(it.loadedAt, it.caughtUp) > position
	})
}
