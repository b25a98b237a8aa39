package projection

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// submit finds the cell that a mutation belongs to, and hands it to the
// coordinator. Even a refusal goes that way: the request may be one that an
// earlier process has committed.
func (p *Projection) submit(request messages.Request) error {
	m := &messages.Mutation{Slot: request.Token(), Request: request}
	err := p.route(m)
	refusal := p.writeRefusal()
	if errors.Is(err, errPutAside) || (errors.Is(err, errNotLoaded) && refusal == nil) {
		return err
	}
	p.classify(m)
	if m.Refusal = err; refusal != nil {
		m.Refusal = refusal
	}
	p.links.Send(messages.Mutations, m)
	return nil
}

// classify gives a mutation the deadline of the file that it writes. In a live
// piece, whatever changes the input or the result stands in one line.
func (p *Projection) classify(m *messages.Mutation) {
	switch m.Once = m.Step.Role == layout.Handler; {
	case m.Once:
		m.Reclass(p.Deadlines.Handler)
	case m.Step.Role == layout.SourceFile:
		m.Reclass(p.Deadlines.SourceWrite)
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
		return p.routeNode(m, p.nodes.byID[r.Node])
	case *messages.Setattr:
		return p.routeNode(m, p.nodes.byID[r.Node])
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
		if m.Cell.Space = r.Commit.Space; !p.cache.inReach(r.Commit.Space) {
			return errOutOfReach()
		}
		m.Reclass(max(p.Deadlines.CellWrite, p.Deadlines.SourceWrite))
	case *messages.Rename:
		return p.routeRename(m, r)
	default:
		return messages.ErrUnsupported
	}
	return err
}

func (p *Projection) routeNode(m *messages.Mutation, n *node) error {
	if n == nil {
		return fabric.ErrStale
	}
	m.Describe(n.path())
	m.Cell = n.location().Ref()
	return p.passBarriers(m.Request, n.location())
}

func (p *Projection) routeName(m *messages.Mutation, name messages.Name) (layout.Step, error) {
	parent, step, at, err := p.place(name)
	if parent == nil {
		return step, err
	}
	m.Describe(parent.path(name.Name))
	if m.Cell = at.Ref(); isMissing(err) && !parent.step.Role.InCell() {
		// A new name, outside any cell. It stands in a line of its own.
		m.Cell.Name = fabric.CellName(name.Name)
		return layout.Step{}, nil
	}
	if err != nil {
		return step, err
	}
	return step, p.passBarriers(m.Request, at)
}

func (p *Projection) routeSave(m *messages.Mutation, save *messages.Save) error {
	opened := p.pins.byHandle[save.Handle]
	if opened == nil {
		return fabric.ErrStale
	}
	m.Describe(opened.path())
	m.Cell, m.Step.Role, m.Fence = opened.at.Ref(), opened.at.Role, p.fences[opened.node.id]
	switch {
	case save.Lost || opened.tainted:
		return messages.ErrBufferLost
	case opened.lockLost:
		return fabric.ErrSessionLost
	case save.Early:
		p.barriers.raise(&barrier{pin: opened, slot: save.Slot}, p.Deadlines.Cached)
	}
	return nil
}

func (p *Projection) routeRename(m *messages.Mutation, r *messages.Rename) (err error) {
	if m.From, err = p.routeName(m, r.From); err != nil {
		return err
	}
	if writers := p.writersOf(r.From, m.From); len(writers) > 0 && !r.Asked {
		asked := *r
		asked.Writers = writers
		p.links.Send(messages.Handles, &asked)
		return errPutAside
	}
	m.Step, err = p.routeName(m, r.To)
	return err
}

// source returns the node that the kernel holds under a name, if any.
func (p *Projection) source(name messages.Name, step layout.Step) *node {
	parent := p.nodes.byID[name.Parent]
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
	for _, opened := range n.pins {
		if opened.flags.Write && !opened.gone && slices.Equal(opened.at.Path, n.location().Path) {
			writers = append(writers, opened.handle)
		}
	}
	return writers
}
