package sqlstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

func (c conn) spacesChangedIn(layer LayerID) ([]string, error) {
	return Column[string](c, `SELECT name FROM spaces WHERE layer = ?1
		UNION SELECT space FROM pieces WHERE layer IN (?1, ?2) UNION SELECT space FROM records WHERE layer = ?1`, layer, layer.origin())
}

// state returns nil for a piece that has no rows under that number.
func (c conn) state(rows LayerID, space string, id fabric.PieceID) (*scratch.State, error) {
	names, err := Column[string](c, "SELECT name FROM pieces WHERE layer = ? AND id = ?", rows, string(id))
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
		l, err := c.layer(name)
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
		pieces, err := c.piecesChangedIn(layer, space)
		if err != nil {
			return err
		}
		for _, p := range pieces {
			changes = append(changes, p.Changes()...)
		}
		files, err := c.tree(layer, space).Changes()
		for _, change := range files {
			change.Path = scratch.FilePath(space, change.Path)
			if change.Kind == fabric.Renamed {
				change.From = scratch.FilePath(space, change.From)
			}
			changes = append(changes, change)
		}
		return err
	})
	scratch.SortChanges(changes)
	return changes, err
}

// CommitLayer implements fabric.Layers.
func (s *Store) CommitLayer(ctx context.Context, name string, id fabric.OpID) error {
	return s.endLayer(ctx, name, func(c conn, layer LayerID) error {
		t := transaction{conn: c, now: time.Now(), commit: fabric.Commit{ID: id}}
		var conflicts []string
		spaces, err := c.spacesChangedIn(layer)
		err = applyAll(err, spaces, func(space string) error {
			paths, err := t.merge(layer, space)
			conflicts = append(conflicts, paths...)
			return err
		})
		switch {
		case err != nil:
			return err
		case len(conflicts) > 0:
			return &fabric.LayerConflict{Paths: slices.Compact(slices.Sorted(slices.Values(conflicts)))}
		}
		return t.finish()
	})
}

// merge applies a layer's part of one space, unless there are conflicts.
func (t *transaction) merge(layer LayerID, space string) (conflicts []string, err error) {
	pieces, err := t.conn.piecesChangedIn(layer, space)
	if err != nil {
		return nil, err
	}
	commits, conflicts := scratch.Merge(space, pieces, func(name string) fabric.PieceID {
		holder, failure := t.conn.piece(base, fabric.PieceKey{Space: space, Name: name})
		if !errors.Is(failure, fabric.ErrNotFound) {
			err = errors.Join(err, failure)
		}
		return holder.ID
	})
	tree := t.conn.tree(layer, space)
	files, failure := tree.Conflicts()
	for _, path := range files {
		conflicts = append(conflicts, scratch.FilePath(space, path))
	}
	if err = errors.Join(err, failure); err != nil || len(conflicts) > 0 {
		return conflicts, err
	}
	if err := applyAll(nil, commits, func(c fabric.Commit) error {
		c.ID, c.CreateSpace = t.commit.ID, true
		t.commit = c
		return t.applyParts()
	}); err != nil {
		return nil, err
	}
	change, err := tree.Merge(t.now)
	if err != nil {
		return nil, err
	}
	return nil, t.recordFiles(change)
}
