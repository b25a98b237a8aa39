package projection

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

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
