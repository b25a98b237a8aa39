package merkle

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Stack returns one root covered by another. Directories merge.
func (g *Graph) Stack(lower, upper Root) Root {
	if lower == Empty() && !upper.ChangesOnly {
		return upper
	}
	edits := map[fabric.PieceID]Piece{}
	g.pieces().diff(lower.Pieces, upper.Pieces, func(id string, _, p Piece) {
		if p.Exists() {
			edits[p.ID] = p
		} else if p.ID != "" {
			edits[fabric.PieceID(id)] = Piece{}
		}
	})
	stacked := g.WithPieces(lower, edits)
	stacked.Files = g.cover(lower.Files, upper.Files, upper.ChangesOnly)
	stacked.Links = g.combineLinks(stacked.Files, g.links(lower.Links), g.links(upper.Links), func(path string) bool { return g.at(upper.Files, path).exists() })
	return stacked
}

func (g *Graph) cover(lower, upper Entry, hasRemovals bool) Entry {
	switch {
	case !upper.exists():
		return Entry{}
	case !upper.isDir() || !lower.isDir() && !hasRemovals:
		return upper
	}
	edits := map[string]Entry{}
	g.entries().diff(lower.children(), upper.below, func(name string, below, above Entry) {
		if above != (Entry{}) {
			edits[name] = g.cover(below, above, hasRemovals)
		}
	})
	upper.below = lower.children()
	return g.withChildren(upper, edits)
}

// ChangesOnly returns the root that makes one into another if it is stacked on it.
func (g *Graph) ChangesOnly(from, to Root) Root {
	edits := map[fabric.PieceID]Piece{}
	g.DiffPieces(from, to, func(id fabric.PieceID, _, now Piece) { edits[id] = cmp.Or(now, Piece{ID: id}) })
	changes := g.WithPieces(Root{ChangesOnly: true, Files: g.changedIn(from.Files, to.Files)}, edits)
	// A file that has gained a name is taken whole, or it would be two files in the stack.
	before, after := g.links(from.Links), g.links(to.Links)
	for path, group := range after {
		if !slices.Equal(before[path], group) {
			changes.Files = g.graft(changes.Files, to.Files, strings.Split(path, "/"), func(source Entry) instant { return source.modified })
		}
	}
	changes.Links = g.combineLinks(changes.Files, nil, after, func(string) bool { return true })
	return changes
}

func (g *Graph) changedIn(from, to Entry) Entry {
	if !from.isDir() || !to.isDir() {
		return to
	}
	edits := map[string]Entry{}
	g.entries().diff(from.below, to.below, func(name string, was, now Entry) { edits[name] = cmp.Or(g.changedIn(was, now), Entry{Name: name}) })
	to.below = Ref{}
	return g.withChildren(to, edits)
}
