package merkle

import "github.com/fabricfs/fabricfs/fabric"

// Growth returns how much more one root holds than another, as quotas count it. Its cost follows what differs.
func (g *Graph) Growth(from, to Root) fabric.Usage {
	growth := g.fileGrowth(from.Files, to.Files).Minus(g.furtherNames(to)).Plus(g.furtherNames(from))
	g.DiffPieces(from, to, func(_ fabric.PieceID, was, now Piece) {
		growth = growth.Plus(g.pieceUsage(now)).Minus(g.pieceUsage(was))
	})
	return growth
}

func (g *Graph) fileGrowth(from, to Entry) fabric.Usage {
	growth := g.fileUsage(to).Minus(g.fileUsage(from))
	g.entries().diff(from.children(), to.children(), func(_ string, was, now Entry) { growth = growth.Plus(g.fileGrowth(was, now)) })
	return growth
}

func (g *Graph) fileUsage(e Entry) fabric.Usage {
	if !e.exists() {
		return fabric.Usage{}
	}
	n := g.inode(e)
	n.Links = []fabric.Link{{Name: e.Name}}
	return n.Usage()
}

// furtherNames returns what a root's hard links would count for as files of their own.
func (g *Graph) furtherNames(root Root) (sum fabric.Usage) {
	for path, group := range g.links(root.Links) {
		if path != group[0] {
			sum = sum.Plus(g.fileUsage(g.at(root.Files, path)))
		}
	}
	return sum
}

func (g *Graph) pieceUsage(p Piece) (u fabric.Usage) {
	if !p.Exists() {
		return u
	}
	for _, cell := range p.cells {
		if cell != (Hash{}) {
			u.Bytes += int64(len(g.cellText(cell)))
		}
	}
	u.Inodes = 1
	return u
}
