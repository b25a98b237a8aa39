package projection

import (
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// scan needs nothing loaded, so it works whatever is wrong with the cache.
func (p *Projection) scan(m *messages.Getxattr) error {
	n := p.nodes.byID[m.Node]
	switch {
	case n == nil:
		return fabric.ErrStale
	case m.Origin.UID != 0 && m.Origin.UID != p.Owner:
		return fmt.Errorf("%w: only the mount's owner can scan it", layout.ErrDenied)
	}
	m.Reclass(p.Deadlines.Fsync)
	p.links.Send(messages.Audit, &messages.Scan{Slot: m.Slot, At: n.location()})
	return nil
}

// covers takes a whole piece for any part of it, since its cells go together.
func covers(at layout.Location, space string, piece fabric.PieceID) bool {
	return at.Role != layout.FilesDir && (at.Space == "" || at.Space == space) && (at.Piece == "" || at.Piece == piece)
}

func (p *Projection) inventory(m *messages.Inventory) {
	held := &messages.Holdings{Pass: m.Pass, Catalogs: map[string][]fabric.Piece{}}
	for place := p.cache.recent.Front(); place != nil && (m.Hottest == 0 || len(held.Cells) < m.Hottest); place = place.Next() {
		switch it, _ := place.Value.(*item); {
		case it.missing != nil || !covers(m.At, it.key.space, it.key.piece):
		case it.key.kind == cellItem:
			held.Cells = append(held.Cells, it.cell)
		case m.Hottest > 0:
		case it.key.kind == pieceItem:
			held.Pieces = append(held.Pieces, messages.HeldPiece{Space: it.key.space, Piece: it.piece})
		case it.key.kind == catalogItem:
			held.Catalogs[it.key.space] = it.catalog.Pieces
		case it.key.kind == spacesItem:
			held.Spaces = it.spaces
		}
	}
	if m.Hottest == 0 {
		p.pieceNodes(m.At, func(space string, n *node) {
			named := fabric.Piece{ID: fabric.PieceID(n.step.Key), Name: layout.Unescape(n.name)}
			if it := p.cache.items[pieceKey(space, named.ID)]; n.parent.step.Role == layout.PiecesDir && !n.dropped && (it == nil || it.piece.Name != named.Name) {
				held.Pieces = append(held.Pieces, messages.HeldPiece{Space: space, Piece: named, NameOnly: true})
			}
		})
	}
	p.links.Send(messages.Audit, held)
}

// pieceNodes calls visit for the directories of the pieces that a place covers.
func (p *Projection) pieceNodes(at layout.Location, visit func(space string, n *node)) {
	for spaceDir := range p.nodes.root.allChildren() {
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
		p.cache.forgetCell(ref)
		p.outdateCell(ref, nil, nil)
		p.outdateDerived(fabric.Change{Space: ref.Space, Piece: ref.Piece, Cell: ref.Name})
	}
	if p.apply(m.Listings); m.Evicted != nil {
		p.outdateEvicted(*m.Evicted)
	}
	repaired := &messages.Repaired{Pass: m.Pass, ScanReport: messages.ScanReport{Repaired: len(m.Cells) + len(m.Listings)}}
	p.stale.Awaited = len(p.stale.Entries) > 0
	if p.invalidate(func() { p.links.Post(messages.Audit, repaired) }) {
		p.links.Send(messages.Audit, repaired)
	}
}

// outdateEvicted also covers the loads under way, which the comparison has not seen.
func (p *Projection) outdateEvicted(at layout.Location) {
	for key, l := range p.cache.loads {
		l.outdated = l.outdated || covers(at, key.space, key.piece)
	}
	p.pieceNodes(at, func(space string, piece *node) {
		for child := range piece.allChildren() {
			// A load ahead of the feed may be newer than what the kernel was told before.
			if it := p.cache.items[cellKey(child.location().Ref())]; it == nil || it.loadedAt > p.position(space) {
				p.outdateAttrs(child)
			}
		}
	})
}
