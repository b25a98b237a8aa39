package projection

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// covers takes a whole piece for any part of it, since its cells go together.
func covers(at layout.Location, space string, piece fabric.PieceID) bool {
	return at.Role != layout.FilesDir && (at.Space == "" || at.Space == space) && (at.Piece == "" || at.Piece == piece)
}

func (p *Projection) inventory(m *messages.Inventory) {
	held := &messages.Holdings{Pass: m.Pass, Catalogs: map[string][]fabric.Piece{}}
	for it := range p.cache.Recent {
		if m.Hottest > 0 && len(held.Cells) == m.Hottest {
			break
		}
		switch {
		case it.Missing != nil || !covers(m.At, it.Key.Space, it.Key.Piece):
		case it.Key.Kind == cellcache.Cell:
			held.Cells = append(held.Cells, it.Cell)
		case m.Hottest > 0:
		case it.Key.Kind == cellcache.Piece:
			held.Pieces = append(held.Pieces, messages.HeldPiece{Space: it.Key.Space, Piece: it.Piece})
		case it.Key.Kind == cellcache.Catalog:
			held.Catalogs[it.Key.Space] = it.Catalog.Pieces
		case it.Key.Kind == cellcache.Spaces:
			held.Spaces = it.Spaces
		}
	}
	if m.Hottest == 0 {
		p.pieceNodes(m.At, func(space string, n *node) {
			named := fabric.Piece{ID: fabric.PieceID(n.step.Key), Name: layout.Unescape(n.name)}
			if it := p.cache.Peek(cellcache.PieceKey(space, named.ID)); n.parent.step.Role == layout.PiecesDir && !n.dropped && (it == nil || it.Piece.Name != named.Name) {
				held.Pieces = append(held.Pieces, messages.HeldPiece{Space: space, Piece: named, NameOnly: true})
			}
		})
	}
	p.Send(messages.Audit, held)
}

// pieceNodes calls visit for the directories of the pieces that a place covers.
func (p *Projection) pieceNodes(at layout.Location, visit func(space string, n *node)) {
	for spaceDir := range p.root.spaceDirs() {
		for list := range spaceDir.allChildren() {
			for n := range list.allChildren() {
				if n.step.Role == layout.PieceDir && !n.retired && covers(at, spaceDir.step.Key, fabric.PieceID(n.step.Key)) {
					visit(spaceDir.step.Key, n)
				}
			}
		}
	}
}

func (p *Projection) repair(m *messages.Repair) {
	for _, ref := range m.Cells {
		p.cache.ForgetCell(ref)
		p.invalidateCell(ref, nil, nil)
		p.invalidateDerived(fabric.Change{Space: ref.Space, Piece: ref.Piece, Cell: ref.Name})
	}
	p.apply(m.Listings)
	if m.Evicted != nil {
		p.invalidateEvicted(*m.Evicted)
	}
	repaired := &messages.Repaired{Pass: m.Pass, ScanReport: messages.ScanReport{Repaired: len(m.Cells) + len(m.Listings)}}
	p.Stale.Awaited = len(p.Stale.Entries) > 0
	p.InvalidateThenSend(messages.Audit, repaired)
}

// invalidateEvicted also covers the loads under way, which the comparison has not seen.
func (p *Projection) invalidateEvicted(at layout.Location) {
	p.cache.MarkLoadsOutdated(func(key cellcache.Key) bool { return covers(at, key.Space, key.Piece) })
	p.pieceNodes(at, func(space string, piece *node) {
		for child := range piece.allChildren() {
			// A load ahead of the feed may be newer than what the kernel was told before.
			if it := p.cache.Peek(cellcache.CellKey(child.Location().Ref())); it == nil || it.LoadedAt > p.position(space) {
				p.invalidateAttrs(child)
			}
		}
	})
}
