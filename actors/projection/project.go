package projection

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// project shows a commit in the tree.
func (p *Projection) project(m *messages.Project) {
	if m.Await > p.position(m.Mutation.Cell.Space) {
		p.behindFeed = append(p.behindFeed, m)
		return
	}
	// The kernel moves or drops a name exactly if it is told of success. Nodes
	// do the same, before the changes are checked against them.
	var (
		moved    *node
		from     fabric.CellRef
		orphaned []*handle
	)
	switch r := m.Mutation.Request.(type) {
	case *messages.Remove:
		if r.Stage(messages.Done{}, nil) {
			orphaned = p.retireAll(r.Name, m.Mutation.Step, nil)
			p.planner.Views.NoteRemoved(r)
		}
	case *messages.Rename:
		if r.Stage(messages.Done{}, nil) {
			moved, from, orphaned = p.renamed(m.Mutation, r)
		}
	}
	p.cache.NoteCaughtUp(m.Changes, m.ID)
	p.apply(m.Changes)
	for _, h := range orphaned {
		h.Gone = true
		p.SaveHandle(h)
	}
	for _, array := range p.planner.Gaps.Land(m.ID, fabric.CellRef{}, m.Await) { // if the feed brought them to an earlier incarnation
		p.invalidateCell(array.Ref(), array.Path, nil)
	}
	reply := &replyDue{plan: p.planner.Finish(m.ID, m.Mutation), changed: m.Await > 0}
	for _, change := range m.Changes {
		if change.Op == m.ID && (!reply.changed || change.Ref() == m.Mutation.Cell) {
			reply.changed, reply.time = true, change.Time
		}
	}
	if moved != nil {
		p.invalidateAttrs(moved) // inode numbers go with paths
		p.retarget(moved, reply.plan.Spelling, moved.Location().Ref() != from)
	}
	if at := reply.plan.Rewrites; at != nil && !reply.changed {
		p.rewritten(*at, reply.plan.Edited)
	}
	p.saveGaps()
	p.retireDisplaced()
	p.Retry(reply)
}

// rewritten is for a write that has left its value as it was, and counts as one all the same.
func (p *Projection) rewritten(at layout.Location, edited messages.Stamp) {
	for h := range p.handlesIn(at.Piece) {
		if h.Flags.Write && h.At.Cell == at.Cell && h.At.Path.HasPrefix(at.Path) {
			h.Stamp(edited, 0)
			if len(h.At.Path) == len(at.Path) {
				h.Stamp(edited, edited)
			}
			p.SaveHandle(h)
		}
	}
	if at.Role == layout.View && p.planner.Gaps.Clear(at) {
		p.invalidateCell(at.Ref(), at.Path, nil)
		p.invalidateCell(at.Sibling(fabric.Result), at.Path, nil)
	}
}

// retireAll returns the handles that lose their file with the name.
func (p *Projection) retireAll(name messages.Name, step layout.Step, except *node) (orphaned []*handle) {
	parent := p.Nodes[name.Parent]
	if parent == nil {
		return nil
	}
	for _, n := range parent.named(name.Name, step) {
		if n == except {
			continue
		}
		p.invalidateAttr(n)
		p.retire(n)
		for _, h := range n.Handles {
			if n.kind == layout.File && slices.Equal(h.At.Path, n.Location().Path) {
				orphaned = append(orphaned, h)
			}
		}
	}
	return orphaned
}

// renamed returns the node that it moves, and the cell that this was in.
func (p *Projection) renamed(m *messages.Mutation, r *messages.Rename) (moved *node, from fabric.CellRef, orphaned []*handle) {
	moved, parent := p.source(r.From, m.From), p.Nodes[r.To.Parent]
	if moved == nil || parent == nil {
		return nil, from, nil // an earlier process has moved it
	}
	step := m.Step
	if moved.step.Role == layout.PieceDir {
		step = moved.step
	}
	from, orphaned = moved.Location().Ref(), p.retireAll(r.To, step, moved)
	p.move(moved, parent, r.To.Name, step)
	return moved, from, orphaned
}

// retarget gives the handles of a renamed file its new role. Those that came from
// a draft or from another cell have lost their value, and are pointed at the one that it became.
func (p *Projection) retarget(moved *node, written *layout.Spelling, crossed bool) {
	for child := range moved.allChildren() {
		if crossed && !child.retired {
			p.retarget(child, nil, crossed)
		}
	}
	if len(moved.Handles) == 0 && written == nil || moved.kind != layout.File && !crossed {
		return
	}
	at, _ := layout.WriteTarget(p.cache, moved.Location()) // the rename has just written there
	cell, err := p.cache.Cell(at.Ref())
	if written != nil && at.Role == layout.Value && err == nil && cell.Value.At(at.Path) != nil {
		p.planner.NoteSpelling(at, cell.Value.At(at.Path), *written, false)
	}
	for _, h := range moved.Handles {
		h.At.Role, h.created = at.Role, false
		if h.At.Ref() != at.Ref() {
			p.unindex(h)
			h.At, h.Gone, h.Version = at, false, cell.Version
			p.index(h)
		}
		p.SaveHandle(h)
		if h.Flags.Write {
			p.Send(messages.Handles, &messages.Retarget{File: p.describe(h)})
		}
	}
}
