package projection

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// labelling returns what keeps the labels in step with a mutation, or nil if it
// changes no cell.
func (p *Projection) labelling(m *messages.Mutation, planner layout.Planner) (*cfc.Labelling, error) {
	if _, ready := planner.(layout.Ready); ready {
		return nil, nil
	}
	piece := layout.Location{Space: m.Cell.Space, Piece: m.Cell.Piece}
	pattern, err := layout.PatternAt(p.cache, piece)
	if err != nil {
		return nil, err
	}
	labels, err := p.cache.Cell(piece.Sibling(fabric.Labels))
	return &cfc.Labelling{Labels: labels, Live: pattern.Live(), Invokes: m.Once, Fixed: pattern.Remote()}, err
}

// need returns what a mutation has to be authorised for. It has no claims if
// the mutation only tidies up.
func (p *Projection) need(m *plan, planner layout.Planner) (need messages.Need, err error) {
	claims := make([]cfc.Claim, 1, 2)
	switch r := m.Request.(type) {
	case *messages.Save:
		if r.Discard {
			return need, nil
		}
		opened := p.pins.byHandle[r.Handle]
		claims[0], err = p.claim(cfc.Write, opened.node, opened.shownAt(), opened.at)
		need.HasText = len(r.Text) > 0
	case *messages.Truncate:
		claims[0], err = p.claimFile(cfc.Truncate, p.nodes.byID[r.Node])
	case *messages.Setattr:
		claims[0], err = p.claimFile(cfc.Setattr, p.nodes.byID[r.Node])
		claims[0].Fields = r.Fields
	case *messages.Create:
		claims[0], err = p.claimName(cfc.Create, r.Name)
	case *messages.Mkdir:
		claims[0], err = p.claimName(cfc.Mkdir, r.Name)
	case *messages.Symlink:
		claims[0], err = p.claimName(cfc.Symlink, r.Name)
		claims[0].Other, claims[0].Link = r.Target, m.link
	case *messages.Remove:
		operation := cfc.Unlink
		if ready, ok := planner.(layout.Ready); ok && len(ready.Delete) == 0 {
			return need, nil // a ghost
		} else if r.Dir {
			operation = cfc.Rmdir
		}
		claims[0], err = p.claimName(operation, r.Name)
	case *messages.Rename:
		claims = claims[:2]
		if claims[0], err = p.claimName(cfc.RenameSource, r.From); err == nil {
			claims[1], err = p.claimName(cfc.RenameDestination, r.To)
		}
		claims[0].Other, claims[1].Other = r.To.Name, r.From.Name
	default:
		return need, messages.ErrUnsupported
	}
	need.Claims = claims
	return need, err
}

// shownAt is where the pin points, in the cell through which it was opened.
func (opened *pin) shownAt() layout.Location {
	at := opened.at
	if at.Cell == fabric.Input && opened.node.location().Cell == fabric.Result {
		at.Cell = fabric.Result
	}
	return at
}

// claim is on the node, which shows one location, for a mutation of another.
func (p *Projection) claim(operation cfc.Operation, n *node, shown, changed layout.Location) (cfc.Claim, error) {
	entry, err := layout.Stat(p.cache, shown)
	if isMissing(err) {
		return cfc.Claim{}, fabric.ErrStale
	} else if err != nil {
		return cfc.Claim{}, err
	}
	claim := cfc.Claim{Operation: operation, Inode: n.inode()}
	claim.At, _ = layout.WriteTarget(p.cache, changed) // planning has refused what cannot be written
	claim.Node, err = p.scopes.Describe(p.cache, entry, n.throughEntities())
	return claim, err
}

func (p *Projection) claimFile(operation cfc.Operation, n *node) (cfc.Claim, error) {
	return p.claim(operation, n, n.location(), n.location())
}

func (p *Projection) claimName(operation cfc.Operation, name messages.Name) (cfc.Claim, error) {
	parent, _, at, err := p.place(name)
	if err != nil && !isMissing(err) {
		return cfc.Claim{}, err
	}
	claim, err := p.claim(operation, parent, parent.location(), at)
	claim.Name = name.Name
	return claim, err
}

// askPermit sends an open for writing to the writeback actor, with the handle that it is to have.
func (p *Projection) askPermit(m *messages.Open, n *node) error {
	claim, err := p.claimFile(cfc.Write, n)
	if err == nil {
		p.links.Send(messages.Writeback, &messages.Permit{Open: m, Need: messages.Need{Claims: []cfc.Claim{claim}}, Handle: p.pins.nextHandle()})
	}
	return err
}

func (p *Projection) survey(m *messages.Survey) error {
	answer := &messages.Surveyed{Survey: m, Open: p.pins.byHandle[m.Handle] != nil}
	if m.Handle == 0 {
		entry, err := layout.Stat(p.cache, m.Place.At)
		if err == nil {
			answer.Node, err = p.scopes.Describe(p.cache, entry, m.Place.ThroughEntities)
		}
		if isMissing(err) {
			answer.Node = nil
		} else if err != nil {
			return err
		}
	}
	p.links.Send(messages.Writeback, answer)
	return nil
}
