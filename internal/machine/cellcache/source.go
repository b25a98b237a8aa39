package cellcache

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// InReach reports whether a space is shown.
func (c *Cache) InReach(space string) bool {
	return len(c.Reachable) == 0 || slices.Contains(c.Reachable, space)
}

// Spaces implements layout.Source.
func (c *Cache) Spaces() ([]fabric.Space, error) {
	it, err := c.get(SpacesKey())
	return it.Spaces, err
}

// Space implements layout.Source. Absence is never answered from the cache.
func (c *Cache) Space(name string) (fabric.Space, error) {
	for _, key := range [...]Key{SpacesKey(), {Kind: NewSpaces, Space: name}} {
		if !c.InReach(name) {
			break
		}
		it, err := c.get(key)
		if i := slices.IndexFunc(it.Spaces, func(s fabric.Space) bool { return s.Name == name }); i >= 0 {
			return it.Spaces[i], nil
		}
		if err != nil && key.Kind == NewSpaces {
			return fabric.Space{}, err
		}
	}
	return fabric.Space{}, fabric.ErrNotFound
}

// Catalog implements layout.Source.
func (c *Cache) Catalog(space string) (*layout.Catalog, error) {
	it, err := c.get(Key{Kind: Catalog, Space: space})
	return it.Catalog, err
}

// Entities implements layout.Source.
func (c *Cache) Entities(space string) (*layout.Catalog, error) {
	if !c.HasEntities {
		return c.Catalog(space)
	}
	it, err := c.get(Key{Kind: Entities, Space: space})
	return it.Catalog, err
}

// Piece implements layout.Source. Absence is never answered from the cache.
func (c *Cache) Piece(key fabric.PieceKey) (fabric.Piece, error) {
	if key.ID != "" {
		it, err := c.get(PieceKey(key.Space, key.ID))
		return it.Piece, err
	}
	if listed := c.items[Key{Kind: Catalog, Space: key.Space}]; listed != nil && listed.Catalog != nil && !c.Outdated {
		if piece, ok := listed.Catalog.Named(key.Name); ok {
			c.put(&Item{Key: PieceKey(key.Space, piece.ID), Piece: piece})
			return piece, nil
		}
	}
	nameKey := Key{Kind: PieceByName, Space: key.Space, Name: key.Name}
	named, err := c.get(nameKey)
	if err != nil {
		return fabric.Piece{}, err
	}
	// A change drops the piece by its ID, and that outdates the name.
	if it, err := c.get(PieceKey(key.Space, named.Piece.ID)); err == nil && it.Piece.Name == key.Name {
		return it.Piece, nil
	}
	c.drop(nameKey)
	c.wanted = nameKey
	return fabric.Piece{}, ErrNotLoaded
}

// Cell implements layout.Source.
func (c *Cache) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	it, err := c.get(CellKey(ref))
	return it.Cell, err
}

// ListChanged implements layout.Source.
func (c *Cache) ListChanged(space string) time.Time {
	if changed, ok := c.listChanged[space]; ok {
		return changed
	}
	return c.born
}

// Program implements layout.Source.
func (c *Cache) Program() string { return c.ProgramPath }
