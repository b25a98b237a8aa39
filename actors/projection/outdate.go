package projection

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// The kernel caches names and attributes for long, and no content and no
// absence. Dropping a node's attributes is nearly enough: the next use of a
// stale name then comes here, gets ESTALE, and is looked up afresh. Only a file
// that has become a directory fails in the kernel unasked, with ENOTDIR.

// invalidate hands the kernel what has been gathered, and reports whether that
// is done already.
func (p *Projection) invalidate(done func()) bool {
	stale := p.stale
	p.stale = messages.Invalidation{}
	return len(stale.Attrs)+len(stale.Entries) == 0 && done == nil || p.Kernel.Invalidate(stale, done)
}

func (p *Projection) outdateAttr(n *node) {
	if n.cached {
		n.cached = false
		p.stale.Attrs = append(p.stale.Attrs, messages.StaleNode{Node: n.id, Name: n.entry()})
	}
}

// outdateAttrs covers the node and all below it.
func (p *Projection) outdateAttrs(n *node) {
	p.outdateAttr(n)
	for child := range n.allChildren() {
		p.outdateAttrs(child)
	}
}

func (p *Projection) outdateEntry(n *node) {
	if n.dropped = true; !n.retired {
		p.stale.Entries = append(p.stale.Entries, n.entry())
	}
}

// sweepStep is how many nodes a sweep outdates before it lets requests through.
const sweepStep = 2048

// sweep outdates nodes when it is not known what changed. The names of pieces
// are dropped only after a gap in the feed, since that unsettles getcwd.
type sweep struct {
	messages.OnCleanupLane
	nodes []*node
	gap   bool
}

func (p *Projection) outdateAll(gap bool) {
	p.nodes.root.cached = p.nodes.root.cached || len(p.nodes.byID) > 1
	p.sweep(&sweep{nodes: slices.AppendSeq(make([]*node, 0, len(p.nodes.byID)), maps.Values(p.nodes.byID)), gap: gap})
}

func (p *Projection) sweep(s *sweep) {
	step := min(len(s.nodes), sweepStep)
	for _, n := range s.nodes[:step] {
		p.outdateAttr(n)
		if n.step.Role == layout.Value && n.kind == layout.File || s.gap && n.step.Role == layout.PieceDir {
			p.outdateEntry(n)
		}
	}
	if rest := (&sweep{nodes: s.nodes[step:], gap: s.gap}); len(rest.nodes) > 0 {
		p.links.Go(func(context.Context) messages.Message {
			time.Sleep(time.Millisecond)
			return rest
		})
	}
}

// outdateCell covers a path of a cell, what lies below it, and the directories
// and views above. The cell's new value is nil if it is not known.
func (p *Projection) outdateCell(ref fabric.CellRef, path fabric.Path, cell *fabric.Value) {
	keys := p.gaps.names(ref, path)
	var descend func(dir *node, depth int)
	descend = func(dir *node, depth int) {
		for n := range dir.childrenAt(keys[depth]) {
			last := depth == len(keys)-1
			switch {
			case ref.Name == fabric.Drafts:
				if p.outdateAttr(n); last && n.step.Role == layout.Draft && cell != nil && cell.At(path) == nil {
					p.outdateEntry(n)
				}
			case last:
				p.outdateBelow(n, cell.At(path), cell != nil)
			case cell != nil:
				p.verify(n, cell.At(path[:depth]), true)
			default:
				p.outdateAttr(n)
			}
			if !last {
				descend(n, depth+1)
			}
		}
	}
	p.lists(ref.Space, func(list *node) {
		for piece := range list.childrenAt(string(ref.Piece)) {
			if len(keys) == 0 {
				p.outdateAttrs(piece) // all drafts, wherever they are
			} else {
				descend(piece, 0)
			}
		}
	})
}

func (p *Projection) outdateBelow(n *node, v *fabric.Value, known bool) {
	if !p.verify(n, v, known) {
		p.outdateAttrs(n)
		return
	}
	var gaps layout.Gaps
	if len(n.children) > 0 && len(p.gaps.byPiece) > 0 {
		gaps = p.gaps.of(n.location())
	}
	for child := range n.allChildren() {
		p.outdateBelow(child, v.Get(gaps.Key(child.step.Key)), known)
	}
}

// verify outdates a node's attributes, and its name if that no longer fits the
// value. It reports whether the node may still be right.
func (p *Projection) verify(n *node, v *fabric.Value, known bool) bool {
	p.outdateAttr(n)
	scalar := n.step.Role == layout.Value && n.kind == layout.File
	switch {
	case n.step.Role != layout.Value && n.step.Role != layout.View || !known && !scalar:
		return true
	case known && v != nil && layout.KindOf(n.step.Role, v) == n.kind:
		return true
	}
	p.outdateEntry(n)
	p.stale.Awaited = p.stale.Awaited || scalar && v != nil
	return false
}
