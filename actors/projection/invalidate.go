package projection

import (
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

func (p *Projection) invalidateAttr(n *node) {
	if n.cached {
		n.cached = false
		p.Stale.Attrs = append(p.Stale.Attrs, messages.StaleNode{Node: n.ID, Name: n.entry()})
	}
}

// invalidateAttrs covers the node and all below it.
func (p *Projection) invalidateAttrs(n *node) {
	p.invalidateAttr(n)
	for child := range n.allChildren() {
		p.invalidateAttrs(child)
	}
}

func (p *Projection) invalidateEntry(n *node) {
	n.dropped = true
	if !n.retired {
		p.Stale.Entries = append(p.Stale.Entries, n.entry())
	}
}

// sweepStep is how many nodes a sweep invalidates before it lets requests through.
const sweepStep = 2048

// sweep invalidates nodes when it is not known what changed. The names of pieces
// are dropped only after a gap in the feed, since that unsettles getcwd.
type sweep struct {
	messages.OnCleanupLane
	nodes []*node
	gap   bool
}

func (p *Projection) invalidateAll() {
	p.root.cached = p.root.cached || len(p.Nodes) > 1
	p.sweep(&sweep{nodes: slices.AppendSeq(make([]*node, 0, len(p.Nodes)), maps.Values(p.Nodes)), gap: true})
}

func (p *Projection) sweep(s *sweep) {
	step := min(len(s.nodes), sweepStep)
	for _, n := range s.nodes[:step] {
		p.invalidateAttr(n)
		if n.step.Role == layout.Value && n.kind == layout.File || s.gap && n.step.Role == layout.PieceDir {
			p.invalidateEntry(n)
		}
	}
	if rest := (&sweep{nodes: s.nodes[step:], gap: s.gap}); len(rest.nodes) > 0 {
		p.After(time.Millisecond, rest)
	}
}

// invalidateCell covers a path of a cell, what lies below it, and the directories
// and views above. The cell's new value is nil if it is not known.
func (p *Projection) invalidateCell(ref fabric.CellRef, path fabric.Path, cell *fabric.Value) {
	keys := p.planner.Gaps.Names(ref, path)
	var descend func(dir *node, depth int)
	descend = func(dir *node, depth int) {
		for n := range dir.childrenAt(keys[depth]) {
			last := depth == len(keys)-1
			switch {
			case ref.Name == fabric.Drafts:
				p.invalidateAttr(n)
				if last && n.step.Role == layout.Draft && cell != nil && cell.At(path) == nil {
					p.invalidateEntry(n)
				}
			case last:
				p.invalidateBelow(n, cell.At(path), cell != nil)
			case cell != nil:
				p.verify(n, cell.At(path[:depth]), true)
			default:
				p.invalidateAttr(n)
			}
			if !last {
				descend(n, depth+1)
			}
		}
	}
	p.lists(ref.Space, func(list *node) {
		for piece := range list.childrenAt(string(ref.Piece)) {
			if len(keys) == 0 {
				p.invalidateAttrs(piece) // all drafts, wherever they are
			} else {
				descend(piece, 0)
			}
		}
	})
}

func (p *Projection) invalidateBelow(n *node, v *fabric.Value, known bool) {
	if !p.verify(n, v, known) {
		p.invalidateAttrs(n)
		return
	}
	var gaps layout.Gaps
	if len(n.children) > 0 && !p.planner.Gaps.IsEmpty() {
		gaps = p.planner.Gaps.Of(n.Location())
	}
	for child := range n.allChildren() {
		p.invalidateBelow(child, v.Get(gaps.Key(child.step.Key)), known)
	}
}

// verify invalidates a node's attributes, and its name if that no longer fits the
// value. It reports whether the node may still be right.
func (p *Projection) verify(n *node, v *fabric.Value, known bool) bool {
	p.invalidateAttr(n)
	scalar := n.step.Role == layout.Value && n.kind == layout.File
	switch {
	case n.step.Role != layout.Value && n.step.Role != layout.View || !known && !scalar:
		return true
	case known && v != nil && layout.KindOf(n.step.Role, v) == n.kind:
		return true
	}
	p.invalidateEntry(n)
	p.Stale.Awaited = p.Stale.Awaited || scalar && v != nil
	return false
}
