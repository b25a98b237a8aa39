package cellcache

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Advance applies a change to a cached cell. It returns the cell's value, or
// nil if that is not cached, and whether the change is news to the kernel.
func (c *Cache) Advance(change fabric.Change) (value *fabric.Value, news bool) {
	key := CellKey(change.Ref())
	if l := c.loads[key]; l != nil {
		l.missed = append(l.missed, change)
	}
	it := c.items[key]
	if it == nil {
		return nil, true
	}
	if change.Seq <= it.Cell.Version {
		return it.Cell.Value, change.Seq <= it.LoadedAt
	}
	next, err := it.Cell.Advance(change)
	if err != nil {
		c.drop(key)
		return nil, true
	}
	it.Cell = next
	c.weigh(it)
	return next.Value, true
}

type changeID struct {
	op  fabric.OpID
	seq fabric.Seq
}

// ForgetListing drops what a change to a space or a piece outdates. Such
// changes arrive twice, from the commit and from the feed, and so out of order.
func (c *Cache) ForgetListing(change fabric.Change, now time.Time) {
	list, keys := change.Space, []Key{{Kind: Catalog, Space: change.Space}, PieceKey(change.Space, change.Piece)}
	// The second arrival leaves the list's time alone, which a program may have read by then.
	id := changeID{change.Op, change.Seq}
	isNews := !slices.Contains(c.recentListings, id)
	c.recentListings = append(c.recentListings[max(len(c.recentListings)-63, 0):], id)
	touch := func(list string) {
		if isNews {
			c.listChanged[list] = now
		}
	}
	switch change.Kind {
	case fabric.SpaceCreated, fabric.SpaceRemoved:
		touch(list) // an import fills a space that may be there
		list, keys = "", append(keys, SpacesKey())
	case fabric.PieceDeleted:
		for _, name := range fabric.CellNames() {
			keys = append(keys, CellKey(fabric.CellRef{Space: change.Space, Piece: change.Piece, Name: name}))
		}
	default:
	}
	touch(list)
	for _, key := range keys {
		c.drop(key)
	}
	for key, l := range c.loads {
		byName := key.Kind == NewSpaces || (key.Kind == PieceByName && key.Space == change.Space)
		l.outdated = l.outdated || byName || slices.Contains(keys, key)
	}
}

// ForgetCell drops a cell, and what is being loaded of it.
func (c *Cache) ForgetCell(ref fabric.CellRef) {
	c.drop(CellKey(ref))
	if l := c.loads[CellKey(ref)]; l != nil {
		l.outdated = true
	}
}

// ForgetAll is for a gap in the feed.
func (c *Cache) ForgetAll(now time.Time) {
	for key := range c.items {
		c.drop(key)
	}
	for _, l := range c.loads {
		l.outdated = true
	}
	clear(c.listChanged)
	c.born = now
}

// NoteCaughtUp is for the changes that a commit, or its conflict, has brought.
func (c *Cache) NoteCaughtUp(changes []fabric.Change, own fabric.OpID) {
	for _, change := range changes {
		if it := c.items[CellKey(change.Ref())]; it != nil && change.Op != own {
			it.caughtUp = max(it.caughtUp, change.Seq)
		}
	}
}

// AheadOf reports whether a cell of the piece has a change that the others may
// lack until the feed is past the position.
func (c *Cache) AheadOf(position fabric.Seq, piece layout.Location) bool {
	return slices.ContainsFunc(fabric.CellNames(), func(name fabric.CellName) bool {
		it := c.items[CellKey(piece.Sibling(name))]
		return it != nil && max(it.LoadedAt, it.caughtUp) > position
	})
}
