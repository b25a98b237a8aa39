package projection

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// submit finds the cell that a mutation belongs to, and hands it to the coordinator.
func (p *Projection) submit(request messages.Request) error {
	m := &messages.Mutation{Slot: request.Token(), Request: request}
	err := p.route(m)
	refusal := p.WriteRefusal(cmp.Or(m.Cell.Space, p.spaceOf(request)))
	if errors.Is(err, vfs.ErrParked) || (errors.Is(err, cellcache.ErrNotLoaded) && refusal == nil) {
		return err
	}
	p.classify(m)
	m.Refusal = cmp.Or(refusal, err)
	return p.Submit(m)
}

// spaceOf is empty for a request outside the spaces.
func (p *Projection) spaceOf(request messages.Request) string {
	switch m := request.(type) {
	case messages.NodeRequest:
		return p.Nodes[m.Target()].space()
	case *messages.Save:
		if h := p.Handles[m.Handle]; h != nil {
			return h.At.Space
		}
	}
	return ""
}

// classify gives a mutation the deadline of the file that it writes. In a live
// piece, whatever changes the input or the result is in one queue.
func (p *Projection) classify(m *messages.Mutation) {
	m.Once = m.Step.Role == layout.Handler
	switch {
	case m.Once:
		m.SetLimit(p.Slots.Deadlines.Handler)
	case m.Step.Role == layout.SourceFile:
		m.SetLimit(p.Slots.Deadlines.SourceWrite)
	}
	pattern, _ := layout.PatternAt(p.cache, layout.Location{Space: m.Cell.Space, Piece: m.Cell.Piece})
	if m.Cell.Name == fabric.Source || m.Cell.Name == fabric.Result && pattern.Live() {
		m.Cell.Name = fabric.Input
	}
}

func (p *Projection) route(m *messages.Mutation) (err error) {
	switch r := m.Request.(type) {
	case *messages.Save:
		return p.routeSave(m, r)
	case *messages.Truncate:
		return p.routeNode(m, p.Nodes[r.Node])
	case *messages.Setattr:
		return p.routeNode(m, p.Nodes[r.Node])
	case *messages.Create:
		if layout.IsEditorProbe(r.Name.Name, r.Flags.Exclusive) {
			return messages.Weighted(fmt.Errorf("%w: an editor's own files do not belong in a cell", layout.ErrDenied), messages.Quiet)
		}
		m.Step, err = p.routeName(m, r.Name)
	case *messages.Mkdir:
		m.Step, err = p.routeName(m, r.Name)
	case *messages.Symlink:
		m.Step, err = p.routeName(m, r.Name)
	case *messages.Put:
		m.Step, err = p.routeName(m, r.Name)
	case *messages.Remove:
		m.Step, err = p.routeName(m, r.Name)
	case *messages.Apply:
		m.Cell.Space = r.Commit.Space
		if !p.cache.InReach(r.Commit.Space) {
			return cellplan.ErrOutOfReach()
		}
		m.SetLimit(max(p.Slots.Deadlines.CellWrite, p.Slots.Deadlines.SourceWrite))
	case *messages.Rename:
		return p.routeRename(m, r)
	default:
		return messages.ErrUnsupported
	}
	return err
}

func (p *Projection) routeNode(m *messages.Mutation, n *node) error {
	m.Cell = n.Location().Ref()
	return p.passBarriers(m.Request, n.Location())
}

func (p *Projection) routeName(m *messages.Mutation, name messages.Name) (layout.Step, error) {
	parent := p.Nodes[name.Parent]
	_, step, at, err := p.planner.Place(name)
	if parent == nil {
		return step, err
	}
	m.Describe(parent.path(name.Name))
	m.Cell = at.Ref()
	if isMissing(err) && !parent.step.Role.InCell() {
		// A new name, outside any cell, has a queue of its own.
		m.Cell.Name = fabric.CellName(name.Name)
		return layout.Step{}, nil
	}
	if err != nil {
		return step, err
	}
	return step, p.passBarriers(m.Request, at)
}

func (p *Projection) routeSave(m *messages.Mutation, save *messages.Save) error {
	h := p.Handles[save.Handle]
	if h == nil {
		return fabric.ErrStale
	}
	m.Describe(h.path())
	m.Cell, m.Step.Role, m.Fence = h.At.Ref(), h.At.Role, h.Node.Fence
	switch {
	case save.Lost || h.tainted:
		return messages.ErrBufferLost
	case h.LockLost:
		return fabric.ErrSessionLost
	case save.Early:
		p.barriers.raise(&barrier{handle: h, slot: save.Slot}, p.Slots.Deadlines.Cached)
	}
	return nil
}

func (p *Projection) routeRename(m *messages.Mutation, r *messages.Rename) (err error) {
	m.From, err = p.routeName(m, r.From)
	if err != nil {
		return err
	}
	if writers := p.writersOf(r.From, m.From); len(writers) > 0 && !r.Asked {
		asked := *r
		asked.Writers = writers
		return p.Pass(messages.Handles, &asked)
	}
	m.Step, err = p.routeName(m, r.To)
	return err
}

// source returns the node that the kernel holds under a name, if any.
func (p *Projection) source(name messages.Name, step layout.Step) *node {
	parent := p.Nodes[name.Parent]
	if parent == nil {
		return nil
	}
	if candidates := parent.named(name.Name, step); len(candidates) > 0 {
		return candidates[0]
	}
	return nil
}

// writersOf returns the handles that can write the file under a name.
func (p *Projection) writersOf(name messages.Name, step layout.Step) (writers []messages.HandleID) {
	n := p.source(name, step)
	if n == nil {
		return nil
	}
	for _, h := range n.Handles {
		if h.Flags.Write && !h.Gone && slices.Equal(h.At.Path, n.Location().Path) {
			writers = append(writers, h.ID)
		}
	}
	return writers
}

// prepare takes what a conflict has brought, and has the planner resolve the mutation.
func (p *Projection) prepare(m *messages.Prepare) error {
	if conflict := m.Conflict; conflict != nil {
		p.cache.NoteCaughtUp(conflict.Missed, fabric.OpID{})
		p.apply(conflict.Missed)
		if len(conflict.Missed) == 0 {
			p.cache.ForgetCell(conflict.Cell)
			p.stampAll(conflict.Cell)
			p.invalidateCell(conflict.Cell, nil, nil)
		}
		p.Retry(&messages.Prepare{Mutation: m.Mutation, Conflicts: m.Conflicts})
		return nil
	}
	if h := p.Handles[m.Mutation.Writer()]; h != nil && p.Online(h.At.Space) && p.lagsBehindCache(h) {
		return p.awaitFeed(m)
	}
	prepared, err := p.planner.Prepare(m.Mutation, m.Conflicts)
	if err == nil {
		p.saveGaps()
		p.Send(messages.Mutations, prepared)
	}
	return err
}

// lagsBehindCache reports whether a handle's cell was loaded with changes that the handle has yet to follow.
func (p *Projection) lagsBehindCache(h *handle) bool {
	it := p.cache.Peek(cellcache.CellKey(h.At.Ref()))
	return it != nil && it.LoadedAt > max(h.Version, p.position(h.At.Space))
}
