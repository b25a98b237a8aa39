package merkle

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Unreadable calls report for each path of a snapshot that cannot be read, because of an object or of a chunk for which isBad holds.
// It skips the objects in sound, and adds those that it finds to be.
func (g *Graph) Unreadable(hash Hash, isBad func(ChunkRef) bool, sound map[Hash]bool, report func(path string, cause error)) {
	fails := func(path string) bool {
		if g.err == nil {
			return false
		}
		report(path, g.err)
		g.err = nil
		return true
	}
	root := g.Root(hash)
	g.links(root.Links)
	g.names().all(root.Names)
	if fails("") {
		return
	}
	pieces := g.Pieces(root)
	fails(layout.PiecesDir.FixedName())
	for _, p := range pieces {
		for _, cell := range p.cells {
			if !sound[cell] {
				g.cellText(cell)
				sound[cell] = !fails(join(layout.PiecesDir.FixedName(), layout.Escape(p.Name)))
			}
		}
	}
	var visit func(path string, e Entry) bool
	visit = func(path string, e Entry) bool {
		if sound[e.below.Hash] {
			return true
		}
		for _, x := range g.extents(e) {
			if isBad(ChunkRef{x.Hash, x.Size}) {
				g.fail(fabric.ErrDamaged)
			}
		}
		children := g.entries().all(e.children())
		isSound := !fails(path)
		for _, child := range children {
			isSound = visit(join(path, child.Name), child) && isSound
		}
		sound[e.below.Hash] = isSound
		return isSound
	}
	visit(layout.FilesDir.FixedName(), root.Files)
}
