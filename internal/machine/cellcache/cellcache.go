// Package cellcache is what has been loaded from the store of spaces, pieces and
// cells, within a memory budget, and the loads under way. It holds only confirmed
// state: a revision enters from a load, a commit or the change feed.
//
// It is a layout.Source that never waits. For what it lacks it gives ErrNotLoaded,
// and its user starts a Load of the key that is Wanted.
package cellcache

import (
	"container/list"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// ErrNotLoaded is the answer for something that the cache lacks.
const ErrNotLoaded messages.Error = "not loaded"

// Kind is what an item holds.
type Kind uint8

// The kinds.
const (
	Spaces Kind = iota
	// NewSpaces is the list of spaces read afresh, to look for one that the cached list lacks. It is never kept.
	NewSpaces
	Catalog
	// Entities is never kept either: the feed does not tell of every new entity.
	Entities
	Piece
	PieceByName
	Cell
)

// Key names an item.
type Key struct {
	Kind  Kind
	Space string
	Piece fabric.PieceID
	Name  string
}

// SpacesKey returns that of the list of spaces.
func SpacesKey() Key { return Key{Kind: Spaces} }

// CellKey returns that of a cell.
func CellKey(ref fabric.CellRef) Key { return Key{Cell, ref.Space, ref.Piece, string(ref.Name)} }

// PieceKey returns that of a piece.
func PieceKey(space string, id fabric.PieceID) Key { return Key{Kind: Piece, Space: space, Piece: id} }

// Item is the result of a load. Its kind says which field is set.
type Item struct {
	Key     Key
	Spaces  []fabric.Space
	Catalog *layout.Catalog
	Piece   fabric.Piece
	Cell    fabric.Cell
	// Missing is the store's ErrNotFound or its denial, shown to the load's waiters only.
	Missing error
	// LoadedAt is the cell's version when it was loaded.
	LoadedAt fabric.Seq
	// caughtUp is the newest change by another writer that came with a commit, not the feed.
	caughtUp fabric.Seq

	cost  int
	place *list.Element
}

// Config sets a Cache up.
type Config struct {
	// Reachable, if not empty, are the only spaces that are shown.
	Reachable []string
	// ProgramPath is that of the command that scripts call, if it is known.
	ProgramPath string
	// HasEntities is set if the store has more entities than pieces.
	HasEntities bool
	// Budget is in bytes.
	Budget int
}

// Cache is the machine.
type Cache struct {
	Config
	// Outdated is set while waiters are served from a load that a change has
	// overtaken. The kernel must not cache their answers.
	Outdated bool

	items       map[Key]*Item
	recent      list.List // of *Item, the most recently used first
	cost        int
	loads       map[Key]*Load
	wanted      Key
	born        time.Time
	listChanged map[string]time.Time
	// recentListings has the last changes that ForgetListing was given.
	recentListings []changeID
}

var _ layout.Source = (*Cache)(nil)

// New returns an empty cache.
func New(cfg Config, now time.Time) *Cache {
	return &Cache{Config: cfg, born: now, items: map[Key]*Item{}, loads: map[Key]*Load{}, listChanged: map[string]time.Time{}}
}

// Wanted returns the key that the last ErrNotLoaded was for.
func (c *Cache) Wanted() Key { return c.wanted }

// Cost returns the bytes that the items take.
func (c *Cache) Cost() int { return c.cost }

// Peek returns an item, or nil, without counting that as a use.
func (c *Cache) Peek(key Key) *Item { return c.items[key] }

// Recent yields the items, the most recently used first.
func (c *Cache) Recent(yield func(*Item) bool) {
	for place := c.recent.Front(); place != nil; place = place.Next() {
		if it, _ := place.Value.(*Item); !yield(it) {
			return
		}
	}
}

func (c *Cache) get(key Key) (*Item, error) {
	it := c.items[key]
	if it == nil {
		c.wanted = key
		return &Item{}, ErrNotLoaded
	}
	c.recent.MoveToFront(it.place)
	return it, it.Missing
}

func (c *Cache) put(it *Item) {
	c.drop(it.Key)
	c.items[it.Key], it.place = it, c.recent.PushFront(it)
	c.weigh(it)
}

func (c *Cache) weigh(it *Item) {
	const perItem = 600
	c.cost -= it.cost
	it.cost = perItem + len(it.Piece.Summary) + len(it.Piece.Title)
	switch {
	case it.Cell.Value != nil:
		it.cost += it.Cell.Value.Footprint()
	case it.Key.Kind == Catalog && it.Catalog != nil:
		it.cost += it.Catalog.Footprint()
	}
	c.cost += it.cost
}

func (c *Cache) drop(key Key) {
	if it := c.items[key]; it != nil {
		delete(c.items, key)
		c.recent.Remove(it.place)
		c.cost -= it.cost
	}
}

// Evict drops the least recently used items. It keeps the pieces that are being
// written, and the one in use, however large: a request may need all its cells.
func (c *Cache) Evict(beingWritten func(fabric.PieceID) bool) {
	if c.cost <= c.Budget {
		return
	}
	newest, _ := c.recent.Front().Value.(*Item)
	for place := c.recent.Back(); place != newest.place && c.cost > c.Budget; {
		it, _ := place.Value.(*Item)
		place = place.Prev()
		inUse := it.Key.Piece != "" && (it.Key.Piece == newest.Key.Piece || beingWritten(it.Key.Piece))
		if !inUse && it.Key.Kind != Spaces {
			c.drop(it.Key)
		}
	}
}
