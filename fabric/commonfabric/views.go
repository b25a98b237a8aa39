package commonfabric

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// view is a piece, or any other document, as it is shown.
type view struct {
	piece fabric.Piece
	cells map[fabric.CellName]fabric.Cell
	uses  map[key]document
}

// catalog is the registered pieces, by name.
type catalog struct {
	pieces []fabric.Piece
	byID   map[fabric.PieceID]fabric.Piece
	uses   map[key]document
}

func (s *space) outdated(uses map[key]document) bool {
	for at := range s.stale {
		if _, used := uses[at]; used {
			return true
		}
	}
	return false
}

// build returns no cells for a document that does not exist.
func (s *space) build(ctx context.Context, id fabric.PieceID) (piece fabric.Piece, cells map[fabric.CellName]*fabric.Value, r *readPass, err error) {
	at := key{ID: documentID(id)}
	r, err = s.read(ctx, func(r *readPass) { piece, cells = r.describe(at), r.cells(at) })
	return piece, cells, r, err
}

func (s *space) loadView(ctx context.Context, id fabric.PieceID) (*view, error) {
	if v := s.views[id]; v != nil {
		return v, nil
	}
	if err := s.resetIfOverBudget(ctx); err != nil {
		return nil, err
	}
	// A name that is only tried must not leave a watch behind.
	if doc := documentID(id); !s.watched[key{ID: doc}] {
		if exists, known, err := s.session.Exists(ctx, doc); err != nil {
			return nil, err
		} else if known && !exists {
			return nil, fabric.ErrNotFound
		}
	}
	piece, values, r, err := s.build(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case r.err != nil:
		return nil, r.err
	case values == nil:
		return nil, fabric.ErrNotFound
	}
	piece.Modified, values[fabric.Drafts] = time.Now(), fabric.NewObject()
	v, version := &view{piece: piece, cells: map[fabric.CellName]fabric.Cell{}, uses: r.used}, s.backend.feed.head()
	for name, value := range values {
		if value, _, err = value.Apply([]fabric.Patch{{Op: fabric.Set, Value: value}}, piece.Modified); err != nil {
			return nil, err
		}
		v.cells[name] = fabric.Cell{Ref: fabric.CellRef{Space: s.Name, Piece: id, Name: name}, Version: version, Value: value}
	}
	s.views[id] = v
	return v, nil
}

func (s *space) loadCatalog(ctx context.Context) (*catalog, error) {
	if s.catalog != nil {
		return s.catalog, nil
	}
	c, _, err := s.nextCatalog(ctx, &catalog{})
	s.catalog = c
	return c, err
}

func (s *space) nextCatalog(ctx context.Context, old *catalog) (c *catalog, changes []fabric.Change, err error) {
	c = &catalog{byID: map[fabric.PieceID]fabric.Piece{}}
	r, err := s.read(ctx, func(r *readPass) { c.pieces = r.registry() })
	if err != nil {
		return nil, nil, err
	}
	c.uses = r.used
	name(c.pieces, old.pieces)
	for i := range c.pieces {
		p := &c.pieces[i]
		was, known := old.byID[p.ID]
		p.Modified = was.Modified
		if *p != was {
			p.Modified = time.Now()
			changes = append(changes, s.pieceChange(map[bool]fabric.ChangeKind{true: fabric.PieceChanged, false: fabric.PieceCreated}[known], *p))
		}
		c.byID[p.ID] = *p
	}
	for _, p := range old.pieces {
		if _, stays := c.byID[p.ID]; !stays { // it is still an entity
			changes = append(changes, s.pieceChange(fabric.PieceChanged, fabric.Piece{ID: p.ID}))
		}
	}
	return c, changes, nil
}

func (s *space) pieceChange(kind fabric.ChangeKind, p fabric.Piece) fabric.Change {
	return fabric.Change{Kind: kind, Time: time.Now(), Space: s.Name, Piece: p.ID, Name: p.Name}
}

// refresh shows the documents that have changed. If that follows a commit, its
// own patches come first, since a move says more than the difference that it makes.
func (s *space) refresh(ctx context.Context, own *fabric.Commit) (changes []fabric.Change, err error) {
	maps.Copy(s.stale, s.replica.takeChanged())
	if len(s.stale) == 0 && own == nil {
		return nil, nil
	}
	next, listed := map[fabric.PieceID]*view{}, s.catalog
	if listed != nil && s.outdated(listed.uses) {
		if listed, changes, err = s.nextCatalog(ctx, listed); err != nil {
			return nil, err
		}
	}
	for id, old := range s.views {
		var edits []fabric.Edit
		if own != nil {
			edits = slices.DeleteFunc(slices.Clone(own.Edits), func(e fabric.Edit) bool { return e.Base.Ref.Piece != id })
		}
		if len(edits) == 0 && !s.outdated(old.uses) {
			continue
		}
		piece, values, r, err := s.build(ctx, id)
		if err != nil {
			return nil, err
		} else if values == nil && r.err == nil {
			next[id], changes = nil, append(changes, s.pieceChange(fabric.PieceDeleted, old.piece))
			continue
		}
		v, made, fits := old.advance(values, edits)
		if !fits || r.err != nil {
			s.dropViews()
			return nil, nil //nolint:nilerr // loading it again says why
		}
		piece.Modified = old.piece.Modified
		if piece != old.piece && (listed == nil || listed.byID[id].ID == "") {
			piece.Modified, made = time.Now(), append(made, s.pieceChange(fabric.PieceChanged, piece))
		}
		v.piece, v.uses, next[id], changes = piece, r.used, v, append(changes, made...)
	}
	s.publish(listed, next, changes, own)
	return changes, nil
}

func (s *space) publish(listed *catalog, views map[fabric.PieceID]*view, changes []fabric.Change, own *fabric.Commit) {
	for i := 0; i < len(changes) && own != nil; i++ {
		changes[i].Op = own.ID
	}
	s.backend.feed.add(changes)
	for _, change := range changes {
		if change.Kind == fabric.CellChanged {
			cell := views[change.Piece].cells[change.Cell]
			cell.Version = change.Seq
			views[change.Piece].cells[change.Cell] = cell
		}
	}
	for id, v := range views {
		s.views[id] = v
		if v == nil {
			delete(s.views, id)
		}
	}
	s.catalog = listed
	clear(s.stale)
}

// advance returns the view with these values, and the changes that lead there. Neither has its numbers yet.
func (v *view) advance(values map[fabric.CellName]*fabric.Value, edits []fabric.Edit) (next *view, changes []fabric.Change, fits bool) {
	next = &view{cells: maps.Clone(v.cells)}
	for _, name := range fabric.CellNames() {
		cell := v.cells[name]
		edit, expected := fabric.Edit{Base: cell}, cell.Value
		for _, own := range edits {
			if after, _, err := cell.Value.Apply(own.Patches, time.Now()); own.Base.Ref.Name == name && err == nil {
				edit.Patches, expected = slices.Clip(own.Patches), after
			}
		}
		if name != fabric.Drafts {
			edit.Patches = append(edit.Patches, fabric.Diff(nil, expected, values[name])...)
		}
		if len(edit.Patches) == 0 {
			continue
		}
		_, after, change, err := edit.Rebase(nil, time.Now())
		if err != nil {
			return nil, nil, false
		}
		cell.Value = after
		next.cells[name], changes = cell, append(changes, change)
	}
	return next, changes, true
}

// recheck reads the documents behind some cells again, and fills in the versions of those in this space.
func (s *space) recheck(ctx context.Context, refs []fabric.CellRef, versions []fabric.Seq) error {
	behind := map[key]document{}
	for _, ref := range refs {
		if v := s.views[ref.Piece]; v != nil && ref.Space == s.Name {
			maps.Copy(behind, v.uses)
		}
	}
	err := s.session.Fetch(ctx, slices.Collect(maps.Keys(behind)))
	if err == nil {
		_, err = s.refresh(ctx, nil)
	}
	for i, ref := range refs {
		if v := s.views[ref.Piece]; v != nil && ref.Space == s.Name {
			versions[i] = v.cells[ref.Name].Version
		}
	}
	return err
}
