package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

func (c conn) spacesChangedIn(layer LayerID) ([]string, error) {
	return Column[string](c, `SELECT name FROM spaces WHERE layer = ?1
		UNION SELECT space FROM pieces WHERE layer IN (?1, ?2) UNION SELECT space FROM records WHERE layer = ?1
		UNION SELECT space FROM layer_roots WHERE layer = ?1 AND role = ?3`, layer, layer.origin(), originRole)
}

// state returns nil for a piece that has no rows under that number.
func (c conn) state(rows LayerID, space string, id fabric.PieceID) (*scratch.State, error) {
	names, err := Column[string](c, "SELECT name FROM pieces WHERE layer = ? AND id = ? AND space = ?", rows, string(id), space)
	if err != nil || len(names) == 0 {
		return nil, err
	}
	state := &scratch.State{Name: names[0], Cells: map[fabric.CellName]fabric.Cell{}}
	return state, applyAll(nil, fabric.CellNames(), func(name fabric.CellName) (err error) {
		state.Cells[name], err = c.wholeCell(rows, fabric.CellRef{Space: space, Piece: id, Name: name})
		return err
	})
}

func (c conn) piecesChangedIn(layer LayerID, space string) (pieces []scratch.Piece, err error) {
	ids, err := Column[fabric.PieceID](c, "SELECT DISTINCT id FROM pieces WHERE layer IN (?, ?) AND space = ?", layer, layer.origin(), space)
	err = applyAll(err, ids, func(id fabric.PieceID) error {
		origin, errOrigin := c.state(layer.origin(), space, id)
		ours, errOurs := c.state(layer, space, id)
		theirs, errTheirs := c.state(base, space, id)
		pieces = append(pieces, scratch.Piece{Space: space, ID: id, Origin: origin, Ours: ours, Theirs: theirs})
		return errors.Join(errOrigin, errOurs, errTheirs)
	})
	return pieces, err
}

// LayerChanges implements fabric.Layers.
func (s *Store) LayerChanges(ctx context.Context, name string) (changes []fabric.LayerChange, err error) {
	err = s.read(ctx, func(c conn) error {
		c, l, err := c.onLayer(name)
		if err == nil {
			changes, err = c.layerChanges(l.id)
		}
		return err
	})
	return changes, err
}

func (c conn) layerChanges(layer LayerID) (changes []fabric.LayerChange, err error) {
	spaces, err := c.spacesChangedIn(layer)
	err = applyAll(err, spaces, func(space string) error {
		if err := c.checkSpace(base, space); errors.Is(err, fabric.ErrNotFound) {
			changes = append(changes, fabric.LayerChange{Kind: fabric.Added, Path: layout.Escape(space)})
		} else if err != nil {
			return err
		}
		inSpace, err := c.changesIn(layer, space)
		changes = append(changes, inSpace...)
		return err
	})
	scratch.SortChanges(changes)
	return changes, err
}

func (c conn) changesIn(layer LayerID, space string) (changes []fabric.LayerChange, err error) {
	if c.pinned(layer) {
		g := c.graph()
		origin, ours, err := c.sides(g, layer, space)
		renames, failure := c.renames(g, layer, space, origin, ours)
		return g.ChangesWith(space, origin, ours, renames), cmp.Or(err, failure, g.Err())
	}
	pieces, err := c.piecesChangedIn(layer, space)
	if err != nil {
		return nil, err
	}
	for _, p := range pieces {
		changes = append(changes, p.Changes()...)
	}
	files, err := c.tree(layer, space).Changes()
	return append(changes, scratch.InFiles(space, files)...), err
}

// renames returns a layer's between two roots from sides. Its records know those of files that have changed too.
func (c conn) renames(g *merkle.Graph, layer LayerID, space string, origin, ours merkle.Root) ([]merkle.Rename, error) {
	known, err := c.tree(layer, space).Changes()
	return g.Renames(origin, ours, known), err
}

// LayerPatch implements fabric.Forks.
func (s *Store) LayerPatch(ctx context.Context, name string, to io.Writer) error {
	var (
		l      layerRow
		spaces []string
	)
	err := s.read(ctx, func(c conn) (err error) {
		if l, err = c.layer(name); err == nil {
			spaces, err = c.spacesChangedIn(l.id)
		}
		return err
	})
	if err != nil {
		return err
	} else if !l.Pinned {
		s.warm(ctx, spaces...)
	}
	return s.writePatch(ctx, to, func(c conn, to io.Writer) error {
		c, l, err := c.onLayer(name)
		return applyAll(err, slices.Sorted(slices.Values(spaces)), func(space string) error {
			g := c.graph()
			origin, ours, err := c.sides(g, l.id, space)
			if err == nil {
				g.Patch(to, space, origin, ours)
			}
			return cmp.Or(err, g.Err())
		})
	})
}

// writePatch first fetches all that the patch needs, since its output cannot be started again.
func (s *Store) writePatch(ctx context.Context, to io.Writer, write func(conn, io.Writer) error) error {
	if s.remote != nil {
		if err := s.readLong(ctx, func(c conn) error { return write(c, io.Discard) }); err != nil {
			return err
		}
	}
	return s.readOnce(ctx, func(c conn) error { return write(c, to) })
}
