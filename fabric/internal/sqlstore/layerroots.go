package sqlstore

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// belowLayer returns the root that a layer's changes lie on.
func (c conn) belowLayer(g *merkle.Graph, layer LayerID, space string) (merkle.Root, error) {
	if c.pinned(layer) {
		return g.Root(c.under.roots[space]), g.Err()
	}
	now, err := c.liveRoot(g, space)
	return now.Root, err
}

// viewRoot returns that of a space as a layer, or the base, shows it.
func (c conn) viewRoot(g *merkle.Graph, layer LayerID, space string) (merkle.Root, error) {
	below, err := c.belowLayer(g, layer, space)
	if err != nil || layer == base {
		return below, err
	}
	pieces, err := c.piecesChangedIn(layer, space)
	if err != nil {
		return below, err
	}
	g.Spill = nil // what has been made so far is read again
	return overlay(g, below, c.tree(layer, space), statesOf(g, pieces, ourState))
}

func ourState(p scratch.Piece) *scratch.State { return p.Ours }

func originState(p scratch.Piece) *scratch.State { return p.Origin }

func statesOf(g *merkle.Graph, pieces []scratch.Piece, side func(scratch.Piece) *scratch.State) map[fabric.PieceID]merkle.Piece {
	edits := map[fabric.PieceID]merkle.Piece{}
	for _, p := range pieces {
		edits[p.ID] = g.PutPiece(p.ID, side(p))
	}
	return edits
}

func overlay(g *merkle.Graph, below merkle.Root, tree *filetree.Tree, pieces map[fabric.PieceID]merkle.Piece) (merkle.Root, error) {
	overridden, err := tree.Overridden()
	if err != nil {
		return below, err
	}
	return g.WithFiles(g.WithPieces(below, pieces), tree, overridden), g.Err()
}

// sides returns two roots whose differences are a layer's changes to a space.
func (c conn) sides(g *merkle.Graph, layer LayerID, space string) (origin, ours merkle.Root, err error) {
	if c.pinned(layer) {
		ours, err = c.viewRoot(g, layer, space)
		return g.Root(cmp.Or(c.under.origins[space], c.under.roots[space])), ours, cmp.Or(err, g.Err())
	}
	below, err := c.belowLayer(g, layer, space)
	pieces, failure := c.piecesChangedIn(layer, space)
	if err = cmp.Or(err, failure); err != nil {
		return origin, ours, err
	}
	g.Spill = nil
	before, after := statesOf(g, pieces, originState), statesOf(g, pieces, ourState)
	// A piece of the base that one side hides by its name is left out of both: the layer has not removed it.
	for _, p := range slices.Concat(slices.Collect(maps.Values(before)), slices.Collect(maps.Values(after))) {
		hidden := g.PieceNamed(below, p.Name)
		if _, own := after[hidden.ID]; hidden.Exists() && !own {
			before[hidden.ID], after[hidden.ID] = merkle.Piece{}, merkle.Piece{}
		}
	}
	tree := c.tree(layer, space)
	origin, err = overlay(g, below, tree.Before(), before)
	ours, failure = overlay(g, below, tree, after)
	return origin, ours, cmp.Or(err, failure)
}

// applyRoot makes a space, which the transaction's layer shows as one root, another.
func (t *transaction) applyRoot(g *merkle.Graph, space string, from, to merkle.Root) (err error) {
	if err := t.conn.under.refuseFiles(space); err != nil && t.layer != base && (from.Files != to.Files || from.Links != to.Links) {
		return err
	}
	var outcomes []scratch.Outcome
	g.DiffPieces(from, to, func(id fabric.PieceID, was, now merkle.Piece) {
		o := scratch.Outcome{ID: id, To: g.State(now)}
		if was.Exists() {
			o.From = &scratch.State{Name: was.Name, Cells: map[fabric.CellName]fabric.Cell{}}
		}
		if was.Exists() && now.Exists() {
			err = applyAll(err, fabric.CellNames(), func(name fabric.CellName) (err error) {
				o.From.Cells[name], err = t.conn.visibleCell(t.layer, fabric.CellRef{Space: space, Piece: id, Name: name})
				return err
			})
		}
		outcomes = append(outcomes, o)
	})
	if err = cmp.Or(g.Err(), err); err != nil {
		return err
	}
	// The chunks of merged files are held until the files have them.
	merged := g.FreshChunks()
	if err = t.conn.Chunks().Retain(merged); err != nil {
		return err
	}
	tree := t.conn.tree(t.layer, space)
	batch := tree.Batch(t.now, func(count fabric.Ino) (fabric.Ino, error) { return t.conn.reserveInos(space, count) })
	g.ApplyFiles(batch, from, to)
	change, err := batch.Finish()
	if err = applyAll(cmp.Or(g.Err(), err), merged, func(chunk filetree.Chunk) error { return t.conn.Chunks().Release(chunk.Hash) }); err != nil {
		return err
	}
	// The pieces come last, since the feed waits only briefly for a commit that has taken a position.
	if err := t.applyOutcomes(space, outcomes); err != nil {
		return err
	}
	return t.recordFiles(change, tree)
}

// applyOutcomes also creates the space.
func (t *transaction) applyOutcomes(space string, outcomes []scratch.Outcome) error {
	return applyAll(nil, scratch.Commits(space, outcomes), func(c fabric.Commit) error {
		c.ID, c.By, c.CreateSpace = t.commit.ID, t.commit.By, true
		t.commit = c
		return t.applyParts()
	})
}
