package projection

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

func (p *Projection) changed(m *messages.Changed) {
	if m.Gap {
		p.cache.ForgetAll(time.Now())
		p.invalidateAll()
		p.stampAll(fabric.CellRef{})
		p.positions[m.Shard] = 0 // the store may have been put back to an earlier state
	}
	p.apply(m.Changes)
	for _, change := range m.Changes {
		p.countPieces(change)
	}
	p.advance(m.Shard, m.Position)
	p.Send(messages.Connection, &messages.Applied{Shard: m.Shard, Position: m.Position})
}

func (p *Projection) position(space string) fabric.Seq {
	return p.positions[routed.ShardOf(p.Backend, space)]
}

// advance notes how far a shard's feed has come.
func (p *Projection) advance(shard int, position fabric.Seq) {
	p.positions[shard] = max(p.positions[shard], position)
	behind := p.behindFeed
	p.behindFeed = nil
	for _, m := range behind {
		p.Retry(m)
	}
}

func (p *Projection) awaitFeed(m messages.Message) error {
	p.behindFeed = messages.AppendWaiter(p.behindFeed, m)
	return park(m)
}

// apply takes changes from a commit or from the feed. It may see one twice.
func (p *Projection) apply(changes []fabric.Change) {
	for _, change := range changes {
		switch {
		case !p.cache.InReach(change.Space), change.Kind == fabric.FilesChanged, change.Kind == fabric.Hidden:
		case change.Kind == fabric.CellChanged:
			p.applyToCell(change)
		default:
			if change.Kind == fabric.PieceDeleted {
				p.planner.Gaps.Clear(layout.Location{Piece: change.Piece})
			}
			p.cache.ForgetListing(change, time.Now())
			p.invalidateListing(change)
		}
	}
	p.saveGaps()
	p.trimCache()
}

func (p *Projection) applyToCell(change fabric.Change) {
	p.moveHandles(change)
	p.planner.Follow(change)
	value, news := p.cache.Advance(change)
	if !news || change.Cell == fabric.Labels {
		return
	}
	p.invalidateDerived(change)
	for i, patch := range change.Patches {
		if i > 0 && patch.Op == fabric.Move && slices.Equal(patch.From, change.Patches[i-1].From) {
			continue // an insertion repeats one move
		}
		if patch.Op != fabric.Remove {
			p.invalidateCell(change.Ref(), patch.Path, value)
		}
		if vacated := patch.Vacates(); patch.Renumbers || vacated != nil && p.hasGaps(change.Ref(), vacated.Parent()) {
			p.invalidateCell(change.Ref(), vacated.Parent(), value)
		} else if vacated != nil {
			p.invalidateCell(change.Ref(), vacated, value)
		}
	}
}

func (p *Projection) hasGaps(ref fabric.CellRef, path fabric.Path) bool {
	return len(p.planner.Gaps.Of(layout.Location{Role: layout.Value, Piece: ref.Piece, Cell: ref.Name, Path: path})) > 0
}

// invalidateDerived covers the files that show a cell other than as its values.
func (p *Projection) invalidateDerived(change fabric.Change) {
	p.lists(change.Space, func(list *node) {
		for piece := range list.childrenAt(string(change.Piece)) {
			if change.Cell == fabric.Source {
				p.invalidateAttrs(piece)
			}
			for _, name := range layout.DocumentNames() {
				for document := range piece.childrenAt(name) {
					p.invalidateAttr(document)
					if change.Cell == fabric.Source {
						p.invalidateEntry(document) // it may have the other name now
					}
				}
			}
		}
	})
}

// countPieces keeps .status honest about a list that is no longer cached.
func (p *Projection) countPieces(change fabric.Change) {
	switch {
	case !p.cache.InReach(change.Space):
	case change.Kind == fabric.SpaceCreated || change.Kind == fabric.SpaceRemoved:
		p.load(cellcache.SpacesKey())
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
	for spaceDir := range p.root.spaceDirsAt(space) {
		for list := range spaceDir.allChildren() {
			if list.kind == layout.Dir {
				visit(list)
			}
		}
	}
}

func (p *Projection) invalidateListing(change fabric.Change) {
	if change.Kind == fabric.SpaceCreated || change.Kind == fabric.SpaceRemoved {
		p.invalidateAttr(p.root)
		for child := range p.root.allChildren() {
			p.invalidateAttr(child)
			if change.Kind == fabric.SpaceRemoved && child.step == (layout.Step{Role: layout.SpaceDir, Key: change.Space}) {
				p.invalidateEntry(child)
			}
		}
	}
	p.lists(change.Space, func(list *node) {
		p.invalidateAttr(list)
		for _, name := range list.step.Role.FixedNames() {
			for generated := range list.childrenAt(name) {
				p.invalidateAttr(generated)
			}
		}
		for piece := range list.childrenAt(string(change.Piece)) {
			p.invalidatePiece(piece, change)
		}
	})
}

func (p *Projection) invalidatePiece(piece *node, change fabric.Change) {
	if change.Kind == fabric.PieceDeleted {
		p.invalidateAttrs(piece)
		p.invalidateEntry(piece)
		return
	}
	p.invalidateAttr(piece)
	for child := range piece.allChildren() {
		p.invalidateAttr(child)
	}
	if piece.parent.step.Role == layout.PiecesDir && layout.Unescape(piece.name) != change.Name {
		p.invalidateEntry(piece)
	}
}
