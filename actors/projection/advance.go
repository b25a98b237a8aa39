package projection

import (
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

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
