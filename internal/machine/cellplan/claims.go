package cellplan

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// labelling returns what keeps the labels in step with a mutation, or nil if it
// changes no cell.
func (p *Planner) labelling(m *messages.Mutation, planner layout.Planner) (*cfc.Labelling, error) {
	if _, ready := planner.(layout.Ready); ready {
		return nil, nil
	}
	piece := layout.Location{Space: m.Cell.Space, Piece: m.Cell.Piece}
	pattern, err := layout.PatternAt(p.Source, piece)
	if err != nil {
		return nil, err
	}
	labels, err := p.Source.Cell(piece.Sibling(fabric.Labels))
	return &cfc.Labelling{Labels: labels, Live: pattern.Live(), Invokes: m.Once, Fixed: pattern.Remote()}, err
}

// need returns what a mutation has to be authorised for. It has no claims if
// the mutation only tidies up.
func (p *Planner) need(m *Plan, planner layout.Planner) (need messages.Need, err error) {
	claims := make([]cfc.Claim, 1, 2)
	switch r := m.Request.(type) {
	case *messages.Save:
		if r.Discard {
			return need, nil
		}
		opened, n := p.Nodes.Handle(r.Handle)
		shown := opened.At
		if shown.Cell == fabric.Input && n.Location().Cell == fabric.Result {
			shown.Cell = fabric.Result // it was opened through a key that the result exposes
		}
		claims[0], err = p.claim(cfc.Write, n, shown, opened.At)
		need.HasText = len(r.Text) > 0
	case *messages.Truncate:
		claims[0], err = p.ClaimFile(cfc.Truncate, p.Nodes.Node(r.Node))
	case *messages.Setattr:
		claims[0], err = p.ClaimFile(cfc.Setattr, p.Nodes.Node(r.Node))
		claims[0].Fields = r.Fields
	case *messages.Create:
		claims[0], err = p.claimName(cfc.Create, r.Name)
	case *messages.Mkdir:
		claims[0], err = p.claimName(cfc.Mkdir, r.Name)
	case *messages.Symlink:
		claims[0], err = p.claimName(cfc.Symlink, r.Name)
		claims[0].Other, claims[0].Link = r.Text, m.link
	case *messages.Remove:
		operation := cfc.Unlink
		if ready, ok := planner.(layout.Ready); ok && len(ready.Delete) == 0 {
			return need, nil // a view that went with its directory
		} else if r.Dir {
			operation = cfc.Rmdir
		}
		claims[0], err = p.claimName(operation, r.Name)
	case *messages.Rename:
		claims = claims[:2]
		claims[0], err = p.claimName(cfc.RenameSource, r.From)
		if err == nil {
			claims[1], err = p.claimName(cfc.RenameDestination, r.To)
		}
		claims[0].Other, claims[1].Other = r.To.Name, r.From.Name
	default:
		return need, messages.ErrUnsupported
	}
	need.Claims = claims
	return need, err
}

// claim is on the node, which shows one location, for a mutation of another.
func (p *Planner) claim(operation cfc.Operation, n Node, shown, changed layout.Location) (cfc.Claim, error) {
	entry, err := layout.Stat(p.Source, shown)
	if isMissing(err) {
		return cfc.Claim{}, fabric.ErrStale
	} else if err != nil {
		return cfc.Claim{}, err
	}
	claim := cfc.Claim{Operation: operation, Inode: n.Inode()}
	claim.At, _ = layout.WriteTarget(p.Source, changed) // planning has refused what cannot be written
	claim.Node, err = p.Scopes.Describe(p.Source, entry, n.ThroughEntities())
	return claim, err
}

// ClaimFile returns what an operation on a node needs a prepare for.
func (p *Planner) ClaimFile(operation cfc.Operation, n Node) (cfc.Claim, error) {
	return p.claim(operation, n, n.Location(), n.Location())
}

func (p *Planner) claimName(operation cfc.Operation, name messages.Name) (cfc.Claim, error) {
	parent, _, at, err := p.Place(name)
	if err != nil && !isMissing(err) {
		return cfc.Claim{}, err
	}
	claim, err := p.claim(operation, parent, parent.Location(), at)
	claim.Name = name.Name
	return claim, err
}
