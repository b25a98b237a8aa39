package cellplan

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// newName returns the space or piece that a directory's name is to stand for.
func newName(name string) (string, error) {
	if strings.HasPrefix(name, ".") {
		return "", fmt.Errorf("%w: the name of a space or piece cannot start with a dot", layout.ErrDenied)
	}
	name = layout.Unescape(name)
	return name, layout.CheckName(name)
}

func (p *Planner) planMkdir(pl *Plan, r *messages.Mkdir) (layout.Planner, error) {
	parent := p.Nodes.Node(r.Parent)
	if parent == nil || (parent.Location().Role != layout.Root && parent.Location().Role != layout.PiecesDir) {
		at, in, err := p.target(pl, r.Name, false)
		return in.wrap(layout.CreateValue{At: at, Value: fabric.NewObject()}), err
	}
	name, err := newName(r.Name.Name)
	switch {
	case err != nil:
		return nil, err
	case parent.Location().Role == layout.PiecesDir:
		return layout.Ready{Space: parent.Location().Space, Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: name}}}, nil
	case !p.Source.InReach(name):
		return nil, ErrOutOfReach()
	}
	return layout.Ready{Space: name, CreateSpace: true}, nil
}

// ErrOutOfReach returns the error for a space that the mount does not show.
func ErrOutOfReach() error {
	return fmt.Errorf("%w: this gateway is limited to the spaces named with --space", layout.ErrDenied)
}

func (p *Planner) planRemove(pl *Plan, r *messages.Remove) (layout.Planner, error) {
	parent, _, at, err := p.Place(r.Name)
	switch {
	case err != nil:
		return nil, err
	case at.Role == layout.PieceDir && parent.Location().Role == layout.PiecesDir:
		return layout.RemovePiece(p.Source, at)
	case r.Dir && !at.Role.InCell():
		return nil, fabric.ErrNotEmpty
	}
	target, err := layout.Resolve(p.Source, at)
	if err != nil {
		return nil, err
	}
	if _, err := layout.Stat(p.Source, at); isMissing(err) && p.Views.StillListed(r.Name, r.Origin.PID) {
		return layout.Ready{Space: at.Space}, nil
	}
	p.planUnlink(pl, r, target)
	return layout.Remove{At: target, Dir: r.Dir}, cmp.Or(layout.CheckRemovable(p.Source, target), p.planGap(pl, r.Name, target))
}

func (p *Planner) planRename(m *Plan, r *messages.Rename) (layout.Planner, error) {
	oldParent, _, from, err := p.Place(r.From)
	if err != nil {
		return nil, err
	}
	newParent, _, to, err := p.Place(r.To)
	outsideCells := isMissing(err) && !newParent.Location().Role.InCell()
	switch {
	case from.Role == layout.PieceDir && oldParent.Location().Role == layout.PiecesDir:
		return planPieceRename(from, r.To.Name, r.From.Parent == r.To.Parent, err)
	case err != nil && !outsideCells:
		return nil, err
	}
	if to.Role == layout.Draft {
		if err := layout.CheckDraft(p.Source, newParent.Location(), from.Role == layout.Draft); err != nil {
			return nil, err
		}
	}
	source, err := layout.Resolve(p.Source, from)
	if err != nil {
		return nil, err
	}
	var in *insertion
	if !outsideCells {
		if in, err = p.planInsertion(m, r.To, &to); err != nil {
			return nil, err
		}
	}
	rename := layout.Rename{Buffer: r.Buffer, Labelled: p.CFC.Checks()}
	if written, known := p.spellings.of(source); known {
		m.Spelling = &written.Spelling
		if written.temporary {
			rename.Spelling = m.Spelling
		}
	}
	// A value that replaces one above it, or only changes its role, leaves no place behind.
	if target, err := layout.WriteTarget(p.Source, to); err != nil || target.Ref() != source.Ref() || !source.Path.HasPrefix(target.Path) {
		if err := p.planGap(m, r.From, source); err != nil {
			return nil, err
		}
	}
	planner, err := layout.PlanRename(p.Source, rename, from, to)
	return in.wrap(planner), err
}

// planPieceRename is given the error of looking the new name up.
func planPieceRename(piece layout.Location, to string, sameSpace bool, lookup error) (layout.Planner, error) {
	switch {
	case !sameSpace:
		return nil, fmt.Errorf("%w: a piece stays in its space's pieces directory", layout.ErrDenied)
	case lookup == nil:
		return nil, fabric.ErrNotEmpty
	case !isMissing(lookup):
		return nil, lookup
	}
	name, err := newName(to)
	return layout.Ready{Space: piece.Space, Rename: []fabric.PieceName{{ID: piece.Piece, Name: name}}}, err
}
