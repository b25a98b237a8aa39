package cellcache

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// Load is one item on its way from the store.
type Load struct {
	Key Key
	// Waiters are served from its result. Later has those who came after a change
	// that the result may miss, and who get a load of their own.
	Waiters, Later []messages.Message
	// missed holds the changes to a cell that arrived meanwhile.
	missed   []fabric.Change
	outdated bool
}

// Join adds a message that is to be served again.
func (l *Load) Join(m messages.Message) {
	if l.outdated {
		l.Later = messages.AppendWaiter(l.Later, m)
	} else {
		l.Waiters = messages.AppendWaiter(l.Waiters, m)
	}
}

// Load returns the one for a key, which may be new.
func (c *Cache) Load(key Key) *Load {
	if c.loads[key] == nil {
		c.loads[key] = &Load{Key: key}
	}
	return c.loads[key]
}

// Companions returns the keys that have to be loaded with one, and are not there or on their way.
// Showing a cell takes these as well, and must work while the store is down.
func (c *Cache) Companions(key Key) (keys []Key) {
	for _, name := range [...]fabric.CellName{fabric.Drafts, fabric.Source, fabric.Labels} {
		key.Name = string(name)
		if key.Kind == Cell && c.items[key] == nil && c.loads[key] == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// MarkLoadsOutdated is for those that a comparison with the store has not seen.
func (c *Cache) MarkLoadsOutdated(matches func(Key) bool) {
	for key, l := range c.loads {
		l.outdated = l.outdated || matches(key)
	}
}

// Abandon ends a load that has failed.
func (c *Cache) Abandon(l *Load) { delete(c.loads, l.Key) }

// Finish caches a load's result, and calls serve for each of its waiters. What
// must not be kept is there only for those.
func (c *Cache) Finish(l *Load, it *Item, serve func(messages.Message)) {
	delete(c.loads, l.Key)
	items := c.complete(l, it)
	for _, each := range items {
		c.put(each)
	}
	c.Outdated = l.outdated
	for _, waiter := range l.Waiters {
		serve(waiter)
	}
	c.Outdated = false
	for _, each := range items {
		if l.outdated || each.Missing != nil || each.Key.Kind == NewSpaces || each.Key.Kind == Entities {
			c.drop(each.Key)
		}
	}
	for _, waiter := range l.Later {
		serve(waiter)
	}
}

// complete brings an item up to date, and returns it with the others that it answers for.
func (c *Cache) complete(l *Load, it *Item) []*Item {
	it.LoadedAt = it.Cell.Version
	it.Spaces = slices.DeleteFunc(slices.Clone(it.Spaces), func(s fabric.Space) bool { return !c.InReach(s.Name) })
	for _, change := range l.missed {
		if it.Missing != nil || change.Seq <= it.Cell.Version {
			continue
		}
		if next, err := it.Cell.Advance(change); err == nil {
			it.Cell = next
		} else {
			l.outdated = true
		}
	}
	switch {
	case it.Missing != nil:
	case it.Key.Kind == PieceByName:
		return []*Item{it, {Key: PieceKey(it.Key.Space, it.Piece.ID), Piece: it.Piece}}
	case it.Key.Kind == NewSpaces:
		return []*Item{it, {Key: SpacesKey(), Spaces: it.Spaces}}
	}
	return []*Item{it}
}
