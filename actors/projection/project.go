package projection

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// conclusion is the last step of projecting a commit: staging its reply.
type conclusion struct {
	messages.OnCleanupLane
	mutation *messages.Mutation
	plan     *plan
	// changed is set if the commit changed something, and time is when, if that is known.
	changed bool
	time    time.Time
}

// project shows a commit in the tree.
func (p *Projection) project(m *messages.Project) {
	if m.Await > p.position(m.Mutation.Cell.Space) {
		p.awaiting = append(p.awaiting, m)
		return
	}
	// The kernel moves or drops a name exactly if it is told of success. Nodes
	// do the same, before the changes are checked against them.
	var (
		moved    *node
		from     fabric.CellRef
		orphaned []*pin
	)
	switch r := m.Mutation.Request.(type) {
	case *messages.Remove:
		if r.Stage(messages.Done{}, nil) {
			orphaned = p.retireAll(r.Name, m.Mutation.Step, nil)
			p.leaveGhost(r)
		}
	case *messages.Rename:
		if r.Stage(messages.Done{}, nil) {
			moved, from, orphaned = p.renamed(m.Mutation, r)
		}
	}
	p.cache.noteCaughtUp(m.Changes, m.ID)
	p.apply(m.Changes)
	for _, opened := range orphaned {
		opened.gone = true
		p.pins.save(opened)
	}
	for _, a := range p.gaps.land(m.ID, fabric.CellRef{}, m.Await) { // if the feed brought them to an earlier life
		p.outdateCell(a.at.Ref(), a.at.Path, nil)
	}
	c := &conclusion{mutation: m.Mutation, plan: cmp.Or(p.plans.byID[m.ID], &plan{Mutation: m.Mutation}), changed: m.Await > 0}
	delete(p.plans.byID, m.ID)
	for _, change := range m.Changes {
		if change.Op == m.ID && (!c.changed || change.Ref() == m.Mutation.Cell) {
			c.changed, c.time = true, change.Time
		}
	}
	if moved != nil {
		p.outdateAttrs(moved) // inode numbers go with paths
		p.retarget(moved, c.plan.spelling, moved.location().Ref() != from)
	}
	if at := c.plan.rewrites; at != nil && !c.changed {
		p.rewritten(*at, c.plan.edited)
	}
	p.noteVacancies(c.plan)
	p.detachDisplaced()
	p.serve(c)
}

// rewritten is for a write that has left its value as it was, and counts as one all the same.
func (p *Projection) rewritten(at layout.Location, edited messages.Stamp) {
	for opened := range p.pins.in(at.Piece) {
		if opened.flags.Write && opened.at.Cell == at.Cell && opened.at.Path.HasPrefix(at.Path) {
			p.pins.stamp(opened, edited, 0)
			if len(opened.at.Path) == len(at.Path) {
				p.pins.stamp(opened, edited, edited)
			}
		}
	}
	if at.Role == layout.View && p.gaps.clear(at) {
		p.outdateCell(at.Ref(), at.Path, nil)
		p.outdateCell(at.Sibling(fabric.Result), at.Path, nil)
	}
}

func (p *Projection) position(space string) fabric.Seq {
	return p.positions[routed.ShardOf(p.Backend, space)]
}

// advance notes how far a shard's feed has come.
func (p *Projection) advance(shard int, position fabric.Seq) {
	p.positions[shard] = max(p.positions[shard], position)
	awaiting := p.awaiting
	p.awaiting = nil
	for _, m := range awaiting {
		p.project(m)
	}
	behind := p.behindFeed
	p.behindFeed = nil
	for _, m := range behind {
		p.serve(m)
	}
}

// retireAll returns the handles that lose their file with the name.
func (p *Projection) retireAll(name messages.Name, step layout.Step, except *node) (orphaned []*pin) {
	parent := p.nodes.byID[name.Parent]
	if parent == nil {
		return nil
	}
	for _, n := range parent.named(name.Name, step) {
		if n == except {
			continue
		}
		p.outdateAttr(n)
		p.nodes.retire(n)
		for _, opened := range n.pins {
			if n.kind == layout.File && slices.Equal(opened.at.Path, n.location().Path) {
				orphaned = append(orphaned, opened)
			}
		}
	}
	return orphaned
}

func (p *Projection) leaveGhost(r *messages.Remove) {
	ghost := messages.Name{Parent: r.Parent}
	if r.Dir {
		ghost.Name = r.Name.Name + ".json"
	}
	p.ghosts.leave(ghost, r.Origin.PID)
}

// renamed returns the node that it moves, and the cell that this was in.
func (p *Projection) renamed(m *messages.Mutation, r *messages.Rename) (moved *node, from fabric.CellRef, orphaned []*pin) {
	moved, parent := p.source(r.From, m.From), p.nodes.byID[r.To.Parent]
	if moved == nil || parent == nil {
		return nil, from, nil // an earlier process has moved it
	}
	step := m.Step
	if moved.step.Role == layout.PieceDir {
		step = moved.step
	}
	from, orphaned = moved.location().Ref(), p.retireAll(r.To, step, moved)
	p.nodes.move(moved, parent, r.To.Name, step)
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
	if len(moved.pins) == 0 && written == nil || moved.kind != layout.File && !crossed {
		return
	}
	at, _ := layout.WriteTarget(p.cache, moved.location()) // the rename has just written there
	cell, err := p.cache.Cell(at.Ref())
	if written != nil && at.Role == layout.Value && err == nil && cell.Value.At(at.Path) != nil {
		p.spellings.note(at, cell.Value.At(at.Path), spelling{Spelling: *written})
	}
	for _, opened := range slices.Clone(moved.pins) {
		opened.at.Role, opened.created = at.Role, false
		if opened.at.Ref() != at.Ref() {
			p.pins.remove(opened)
			opened.at, opened.gone, opened.version, opened.record = at, false, cell.Version, 0
			p.pins.index(opened)
		}
		p.pins.save(opened)
		if opened.flags.Write {
			p.links.Send(messages.Handles, &messages.Retarget{File: p.describe(opened)})
		}
	}
}

// conclude stages the reply, and has the coordinator send it once the kernel
// has dropped what the commit outdates.
func (p *Projection) conclude(c *conclusion) error {
	m := c.mutation
	if m.Step.Role == layout.SourceFile {
		p.Recorder.ClearSourceLog(m.Cell.Piece)
	}
	if !m.Decided() {
		if err := p.stageReply(c); err != nil {
			return err
		}
	}
	projected := &messages.Projected{Mutation: m}
	if _, isSave := m.Request.(*messages.Save); !isSave {
		p.stale.Awaited = false
	}
	if p.invalidate(func() { p.links.Post(messages.Mutations, projected) }) {
		p.links.Send(messages.Mutations, projected)
	}
	return nil
}

func (p *Projection) stageReply(c *conclusion) error {
	switch r := c.mutation.Request.(type) {
	case *messages.Create:
		return p.stageCreated(c, r)
	case *messages.Mkdir:
		return p.stageEntry(c, r.Name, layout.Dir)
	case *messages.Symlink:
		return p.stageEntry(c, r.Name, layout.Symlink)
	case *messages.Truncate:
		return p.stageAttr(r.Slot, p.nodes.byID[r.Node])
	case *messages.Setattr:
		return p.stageAttr(r.Slot, p.nodes.byID[r.Node])
	case *messages.Save:
		return p.stageSaved(c, r)
	default:
		c.mutation.Stage(messages.Done{}, nil)
	}
	return nil
}

func (p *Projection) stageAttr(slot *messages.Slot, n *node) error {
	if n == nil {
		return fabric.ErrStale
	}
	entry, err := layout.Stat(p.cache, n.location())
	if err == nil {
		attr := p.attr(n, entry)
		attr.Volatile = true
		slot.Stage(attr, nil)
	}
	return err
}

// findNew is find for a name that a commit has just made.
func (p *Projection) findNew(c *conclusion, name messages.Name, kind layout.Kind) (*node, messages.Entry, error) {
	n, entry, err := p.find(c, name)
	if err == nil && n.kind != kind {
		p.nodes.forget(n, 1)
		err = fabric.ErrStale
	}
	// The reply is sent later, and an invalidation might overtake it.
	entry.Attr.Volatile = true
	return n, entry, err
}

func (p *Projection) stageEntry(c *conclusion, name messages.Name, kind layout.Kind) error {
	n, entry, err := p.findNew(c, name, kind)
	if err != nil {
		return err
	}
	if kind == layout.Dir && n.step.Role == layout.Value {
		n.maker = c.mutation.Origin.PID
	}
	if !c.mutation.Stage(entry, nil) {
		p.nodes.forget(n, 1)
	}
	return nil
}

func (p *Projection) stageCreated(c *conclusion, r *messages.Create) error {
	n, entry, err := p.findNew(c, r.Name, layout.File)
	if err != nil {
		return err
	}
	opened := &pin{node: n, flags: r.Flags, opener: r.Origin.PID, created: c.changed || c.plan.fills != nil && c.plan.fills.standing}
	stored, err := layout.Stat(p.cache, entry.Location)
	if opened.created {
		opened.flags.Truncate, entry.Attr.Size, opened.saved = false, 0, stored.ModTime
	}
	if opened.created && c.plan.fills != nil {
		opened.replaced = c.plan.fills.Value
	}
	if err == nil {
		stored.Location, err = layout.WriteTarget(p.cache, entry.Location)
	}
	if err == nil {
		err = p.pin(opened, stored)
	}
	if err != nil {
		p.nodes.forget(n, 1)
		return err
	}
	if !r.Stage(messages.Created{Entry: entry, Handle: opened.handle}, nil) {
		p.unpin(opened)
		p.nodes.forget(n, 1)
	}
	return nil
}

func (p *Projection) stageSaved(c *conclusion, save *messages.Save) error {
	opened := p.pins.byHandle[save.Handle]
	if opened != nil && !opened.gone && !c.plan.skipped && !save.Discard {
		p.noteSaved(c, opened, save)
	}
	if opened != nil && save.Op == messages.OpSetattr {
		return p.stageAttr(save.Slot, opened.node)
	}
	save.Stage(messages.Done{}, nil)
	return nil
}

func (p *Projection) noteSaved(c *conclusion, opened *pin, save *messages.Save) {
	entry, err := layout.Stat(p.cache, opened.at)
	if err != nil || !c.time.IsZero() && entry.Role.InCell() && entry.ModTime.After(c.time) {
		return // the feed has brought a later change
	}
	opened.saved, opened.last = entry.ModTime, entry
	if entry.Role == layout.Value && entry.Kind == layout.File && !save.Append && !save.Lost {
		p.spellings.note(opened.at, entry.Stored, spelling{layout.SpellingOf(save.Text, entry.Stored), opened.created})
	}
}
