package projection

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

func (p *Projection) changed(m *messages.Changed) {
	defer close(m.Applied)
	if m.Gap {
		p.cache.forgetAll()
		p.outdateAll(true)
		p.pins.stampAll(fabric.CellRef{})
		p.positions[m.Shard] = 0 // the store may have been put back to an earlier state
	}
	p.apply(m.Changes)
	for _, change := range m.Changes {
		p.countPieces(change)
	}
	p.advance(m.Shard, m.Position)
}

// apply takes changes from a commit or from the feed. It may see one twice.
func (p *Projection) apply(changes []fabric.Change) {
	for _, change := range changes {
		switch {
		case !p.cache.inReach(change.Space), change.Kind == fabric.FilesChanged, change.Kind == fabric.Hidden:
		case change.Kind == fabric.CellChanged:
			p.applyToCell(change)
		default:
			if change.Kind == fabric.PieceDeleted {
				p.gaps.clear(layout.Location{Piece: change.Piece})
			}
			p.cache.forgetListing(change)
			p.outdateListing(change)
		}
	}
	p.evict()
}

func (p *Projection) applyToCell(change fabric.Change) {
	p.followPins(change)
	p.gaps.land(change.Op, change.Ref(), change.Previous)
	p.gaps.follow(change)
	p.noteRewrites(change)
	value, news := p.cache.advanceCell(change)
	if !news || change.Cell == fabric.Labels {
		return
	}
	p.outdateDerived(change)
	for i, patch := range change.Patches {
		if i > 0 && patch.Op == fabric.Move && slices.Equal(patch.From, change.Patches[i-1].From) {
			continue // an insertion repeats one move
		}
		if patch.Op != fabric.Remove {
			p.outdateCell(change.Ref(), patch.Path, value)
		}
		if vacated := patch.Vacates(); patch.Renumbers || vacated != nil && p.hasGaps(change.Ref(), vacated.Parent()) {
			p.outdateCell(change.Ref(), vacated.Parent(), value)
		} else if vacated != nil {
			p.outdateCell(change.Ref(), vacated, value)
		}
	}
}

func (p *Projection) hasGaps(ref fabric.CellRef, path fabric.Path) bool {
	return len(p.gaps.of(layout.Location{Role: layout.Value, Piece: ref.Piece, Cell: ref.Name, Path: path})) > 0
}

// outdateDerived covers the files that show a cell other than as its values.
func (p *Projection) outdateDerived(change fabric.Change) {
	p.lists(change.Space, func(list *node) {
		for piece := range list.childrenAt(string(change.Piece)) {
			if change.Cell == fabric.Source {
				p.outdateAttrs(piece)
			}
			for _, name := range layout.DocumentNames() {
				for document := range piece.childrenAt(name) {
					if p.outdateAttr(document); change.Cell == fabric.Source {
						p.outdateEntry(document) // it may have the other name now
					}
				}
			}
		}
	})
}

// countPieces keeps .status honest about a list that is no longer cached.
func (p *Projection) countPieces(change fabric.Change) {
	switch {
	case !p.cache.inReach(change.Space):
	case change.Kind == fabric.SpaceCreated:
		p.load(spacesKey())
	case change.Kind == fabric.PieceCreated || change.Kind == fabric.PieceDeleted:
		p.Recorder.Update(func(s *observability.Status) {
			if status, ok := s.Spaces[change.Space]; ok {
				status.PiecesLoaded = false
				s.Spaces[change.Space] = status
			}
		})
	}
}

// lists calls visit for the nodes of a space's pieces and entities directories.
func (p *Projection) lists(space string, visit func(*node)) {
	for spaceDir := range p.nodes.root.childrenAt(space) {
		for list := range spaceDir.allChildren() {
			if list.kind == layout.Dir {
				visit(list)
			}
		}
	}
}

func (p *Projection) outdateListing(change fabric.Change) {
	if change.Kind == fabric.SpaceCreated {
		p.outdateAttr(p.nodes.root)
		for child := range p.nodes.root.allChildren() {
			p.outdateAttr(child)
		}
	}
	p.lists(change.Space, func(list *node) {
		p.outdateAttr(list)
		for _, name := range list.step.Role.FixedNames() {
			for generated := range list.childrenAt(name) {
				p.outdateAttr(generated)
			}
		}
		for piece := range list.childrenAt(string(change.Piece)) {
			p.outdatePiece(piece, change)
		}
	})
}

func (p *Projection) outdatePiece(piece *node, change fabric.Change) {
	if change.Kind == fabric.PieceDeleted {
		p.outdateAttrs(piece)
		p.outdateEntry(piece)
		return
	}
	p.outdateAttr(piece)
	for child := range piece.allChildren() {
		p.outdateAttr(child)
	}
	if piece.parent.step.Role == layout.PiecesDir && layout.Unescape(piece.name) != change.Name {
		p.outdateEntry(piece)
	}
}
