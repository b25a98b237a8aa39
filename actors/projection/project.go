package projection

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// conclusion is the last step of projecting a commit: staging its reply.
type conclusion struct {
	messages.OnCleanupLane
	mutation *messages.Mutation
	// changed is set if the commit changed something.
	changed bool
}

// project shows a commit in the tree.
func (p *Projection) project(m *messages.Project) {
	if m.Await > p.position(m.Mutation.Cell.Space) {
		p.awaiting = append(p.awaiting, m)
		return
	}
	// The kernel moves or drops a name exactly if it is told of success. Nodes
	// do the same, before the changes are checked against them.
	var moved *node
	switch r := m.Mutation.Request.(type) {
	case *messages.Remove:
		if r.Stage(messages.Done{}, nil) {
			p.unlinked(m.Mutation, r)
		}
	case *messages.Rename:
		if r.Stage(messages.Done{}, nil) {
			moved = p.renamed(m.Mutation, r)
		}
	}
	p.cache.noteCaughtUp(m.Changes, m.ID)
	if p.apply(m.Changes); moved != nil {
		p.outdateAttrs(moved) // inode numbers go with paths
		p.retarget(moved, m.Changes)
	}
	changed := m.Await > 0 || slices.ContainsFunc(m.Changes, func(c fabric.Change) bool { return c.Op == m.ID })
	p.serve(&conclusion{mutation: m.Mutation, changed: changed})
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

func (p *Projection) retireAll(name messages.Name, step layout.Step, except *node) {
	if parent := p.nodes.byID[name.Parent]; parent != nil {
		for _, n := range parent.named(name.Name, step) {
			if n != except {
				p.nodes.retire(n)
			}
		}
	}
}

func (p *Projection) unlinked(m *messages.Mutation, r *messages.Remove) {
	p.retireAll(r.Name, m.Step, nil)
	ghost := messages.Name{Parent: r.Parent}
	if r.Dir {
		ghost.Name = r.Name.Name + ".json"
	}
	p.ghosts.leave(ghost, r.Origin.PID)
	if parent := p.nodes.byID[r.Parent]; parent != nil && parent.step.Role == layout.PieceDir && m.Step.Role != layout.Draft {
		p.ghosts.vacate(r.Name, r.Origin.PID)
	}
}

func (p *Projection) renamed(m *messages.Mutation, r *messages.Rename) *node {
	moved, parent := p.source(r.From, m.From), p.nodes.byID[r.To.Parent]
	if moved == nil || parent == nil {
		return nil // an earlier process has moved it
	}
	step := m.Step
	if moved.step.Role == layout.PieceDir {
		step = moved.step
	}
	p.retireAll(r.To, step, moved)
	p.nodes.move(moved, parent, r.To.Name, step)
	delete(p.pins.spellings, moved.id)
	return moved
}

// retarget gives the handles of a renamed file its new role. Those of a draft
// have lost their value, and are pointed at the one that it became.
func (p *Projection) retarget(moved *node, changes []fabric.Change) {
	at := moved.location()
	at, _ = layout.WriteTarget(p.cache, at) // the rename has just written there
	for opened := range p.pins.in(at.Piece) {
		if opened.node != moved || moved.kind != layout.File {
			continue
		}
		if opened.at.Role = at.Role; opened.at.Cell != at.Cell {
			opened.at, opened.gone = at, false
			if len(changes) > 0 {
				opened.version = changes[len(changes)-1].Seq
			}
		}
		opened.created = false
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
		p.noteSaved(r)
		r.Stage(messages.Done{}, nil)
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
	opened := &pin{node: n, flags: r.Flags, created: c.changed || p.ghosts.vacant(r.Name, r.Origin.PID)}
	if opened.created {
		opened.flags.Truncate, entry.Attr.Size = false, 0
	}
	at, err := layout.WriteTarget(p.cache, entry.Location)
	if err == nil {
		_, err = p.pin(opened, layout.Entry{Location: at, Kind: layout.File})
	}
	if err != nil {
		p.nodes.forget(n, 1)
		return err
	}
	delete(p.ghosts.vacancies, r.Name)
	if !r.Stage(messages.Created{Entry: entry, Handle: opened.handle}, nil) {
		p.unpin(opened)
		p.nodes.forget(n, 1)
	}
	return nil
}

func (p *Projection) noteSaved(save *messages.Save) {
	opened := p.pins.byHandle[save.Handle]
	if opened == nil || opened.gone {
		return
	}
	entry, err := layout.Stat(p.cache, opened.at)
	if err != nil {
		return
	}
	if opened.saved = entry.ModTime; opened.created && entry.Role == layout.Value && !save.Append && !save.Lost {
		p.pins.spellings[opened.node.id] = spelling{layout.SpellingOf(save.Text, entry.Stored), entry.ModTime}
	}
}
