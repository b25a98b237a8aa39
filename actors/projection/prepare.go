package projection

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// contendedAfter is how many conflicts a write takes before it stops insisting
// that the old value be the one it saw.
const contendedAfter = 3

// prepare resolves a mutation whose turn has come. Names are resolved only now,
// since the mutations ahead of it may have moved things.
func (p *Projection) prepare(m *messages.Prepare) error {
	if conflict := m.Conflict; conflict != nil {
		p.cache.noteCaughtUp(conflict.Missed, fabric.OpID{})
		if p.apply(conflict.Missed); len(conflict.Missed) == 0 {
			p.cache.forgetCell(conflict.Cell)
			p.outdateCell(conflict.Cell, nil, nil)
		}
		p.serve(&messages.Prepare{Mutation: m.Mutation, Conflicts: m.Conflicts})
		return nil
	}
	planner, err := p.planner(m.Mutation, m.Conflicts >= contendedAfter)
	prepared := &messages.Prepared{Mutation: m.Mutation}
	if err == nil {
		prepared.Labelling, err = p.labelling(m.Mutation, planner)
	}
	if err == nil && p.CFC.Mode.Checks() {
		prepared.Need, err = p.need(m.Mutation, planner)
	}
	if err == nil {
		prepared.Planner, err = layout.WithPattern(p.cache, layout.Location{Space: m.Mutation.Cell.Space, Piece: m.Mutation.Cell.Piece}, planner)
	}
	if err == nil {
		p.links.Send(messages.Mutations, prepared)
	}
	return err
}

func (p *Projection) planner(m *messages.Mutation, contended bool) (layout.Planner, error) {
	switch r := m.Request.(type) {
	case *messages.Save:
		return p.planSave(r, contended)
	case *messages.Truncate:
		n := p.nodes.byID[r.Node]
		if n == nil {
			return nil, fabric.ErrStale
		}
		return layout.PlanTruncate(p.cache, n.location(), r.Size)
	case *messages.Setattr:
		return p.planSetattr(p.nodes.byID[r.Node])
	case *messages.Create:
		at, err := p.target(r.Name, r.Flags.Exclusive)
		return layout.CreateFile{At: at, Exclusive: r.Flags.Exclusive && !p.ghosts.vacant(r.Name, r.Origin.PID)}, err
	case *messages.Put:
		return p.planPut(r, contended)
	case *messages.Apply:
		return layout.Ready(r.Commit), nil
	case *messages.Mkdir:
		return p.planMkdir(r)
	case *messages.Symlink:
		at, err := p.target(r.Name, false)
		if err != nil {
			return nil, err
		}
		link, err := layout.NewLink(p.cache, at.Location, p.nodes.byID[r.Parent].names(), r.Target)
		if errors.Is(err, fabric.ErrInvalid) && p.CFC.Mode.Checks() {
			return nil, fmt.Errorf("%w: %s", messages.ErrUnsupported, err.Error()) // as CFC specifies
		}
		return layout.CreateValue{At: at, Value: link}, err
	case *messages.Remove:
		return p.planRemove(r)
	case *messages.Rename:
		return p.planRename(m, r)
	}
	return nil, messages.ErrUnsupported
}

// planSetattr has nothing to commit for a file that has no stored label.
func (p *Projection) planSetattr(n *node) (layout.Planner, error) {
	if n == nil {
		return nil, fabric.ErrStale
	}
	at := n.location()
	if at.Role == layout.Document {
		at.Role = layout.View
	}
	target, err := layout.Resolve(p.cache, at)
	if errors.Is(err, layout.ErrDenied) || errors.Is(err, layout.ErrComputed) {
		return layout.Ready{Space: cmp.Or(at.Space, fabric.HomeSpace)}, nil
	}
	return layout.Touch{At: target}, err
}

// placeNew is place for a name that is to be written.
func (p *Projection) placeNew(name messages.Name, exclusive bool) (layout.Location, error) {
	parent, _, at, err := p.place(name)
	switch {
	case isMissing(err) && !parent.step.Role.InCell():
		return at, layout.Denied(at)
	case err == nil && at.Role == layout.Draft:
		return at, layout.CheckDraft(p.cache, parent.location(), exclusive)
	}
	return at, err
}

// target resolves a name that is to be a value or a draft.
func (p *Projection) target(name messages.Name, exclusive bool) (layout.Target, error) {
	at, err := p.placeNew(name, exclusive)
	if err != nil {
		return layout.Target{}, err
	}
	return layout.Resolve(p.cache, at)
}

func (p *Projection) planSave(save *messages.Save, contended bool) (layout.Planner, error) {
	opened := p.pins.byHandle[save.Handle]
	if opened == nil || opened.gone {
		return nil, fabric.ErrStale
	}
	if save.Discard {
		at, err := layout.Resolve(p.cache, opened.at)
		return layout.Discard{At: at}, err
	}
	write := layout.Write{Text: save.Text, Append: save.Append, Replace: save.Replace, Contended: contended}
	planner, err := layout.PlanWrite(p.cache, opened.at, write)
	if isMissing(err) {
		return nil, fabric.ErrStale
	}
	return planner, err
}

func (p *Projection) planPut(put *messages.Put, contended bool) (layout.Planner, error) {
	to, err := p.placeNew(put.Name, false)
	if err != nil {
		return nil, err
	}
	switch entry, err := layout.Stat(p.cache, to); {
	case to.Role == layout.Draft:
		return nil, fmt.Errorf("%w: no value can have the name %q here; a piece has input and result, and an array has indices", layout.ErrDenied, put.Name.Name)
	case err == nil && entry.Kind != layout.File:
		return nil, fmt.Errorf("%w: set %s.json instead", fabric.ErrIsDir, put.Name.Name)
	}
	return layout.PlanWrite(p.cache, to, layout.Write{Text: put.Text, Create: true, Contended: contended})
}

// newName returns the space or piece that a directory's name is to stand for.
func newName(name string) (string, error) {
	if strings.HasPrefix(name, ".") {
		return "", fmt.Errorf("%w: the name of a space or piece cannot start with a dot", layout.ErrDenied)
	}
	name = layout.Unescape(name)
	return name, layout.CheckName(name)
}

func (p *Projection) planMkdir(r *messages.Mkdir) (layout.Planner, error) {
	parent := p.nodes.byID[r.Parent]
	if parent == nil || (parent.step.Role != layout.Root && parent.step.Role != layout.PiecesDir) {
		at, err := p.target(r.Name, false)
		return layout.CreateValue{At: at, Value: fabric.NewObject()}, err
	}
	name, err := newName(r.Name.Name)
	switch {
	case err != nil:
		return nil, err
	case parent.step.Role == layout.PiecesDir:
		return layout.Ready{Space: parent.location().Space, Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: name}}}, nil
	case !p.cache.inReach(name):
		return nil, errOutOfReach()
	}
	return layout.Ready{Space: name, CreateSpace: true}, nil
}

func errOutOfReach() error {
	return fmt.Errorf("%w: this gateway is limited to the spaces named with --space", layout.ErrDenied)
}

func (p *Projection) planRemove(r *messages.Remove) (layout.Planner, error) {
	parent, _, at, err := p.place(r.Name)
	switch {
	case err != nil:
		return nil, err
	case at.Role == layout.PieceDir && parent.step.Role == layout.PiecesDir:
		return layout.RemovePiece(p.cache, at)
	case r.Dir && !at.Role.InCell():
		return nil, fabric.ErrNotEmpty
	}
	target, err := layout.Resolve(p.cache, at)
	if err != nil {
		return nil, err
	}
	if _, err := layout.Stat(p.cache, at); isMissing(err) && p.ghosts.haunts(r.Name, r.Origin.PID) {
		return layout.Ready{Space: at.Space}, nil
	}
	return layout.Remove{At: target, Dir: r.Dir}, layout.CheckRemovable(p.cache, target)
}

func (p *Projection) planRename(m *messages.Mutation, r *messages.Rename) (layout.Planner, error) {
	oldParent, _, from, err := p.place(r.From)
	if err != nil {
		return nil, err
	}
	newParent, _, to, err := p.place(r.To)
	outsideCells := isMissing(err) && !newParent.step.Role.InCell()
	switch {
	case from.Role == layout.PieceDir && oldParent.step.Role == layout.PiecesDir:
		return planPieceRename(from, r.To.Name, oldParent == newParent, err)
	case err != nil && !outsideCells:
		return nil, err
	}
	if to.Role == layout.Draft {
		if err := layout.CheckDraft(p.cache, newParent.location(), from.Role == layout.Draft); err != nil {
			return nil, err
		}
	}
	source, err := layout.Resolve(p.cache, from)
	if err != nil {
		return nil, err
	}
	plan := layout.Rename{Buffer: r.Buffer}
	if n := p.source(r.From, m.From); n != nil {
		if written, ok := p.pins.spellings[n.id]; ok && written.modTime.Equal(source.Base.Value.ModTime(from.Path)) {
			plan.Spelling = &written.Spelling
		}
	}
	return layout.PlanRename(p.cache, plan, from, to)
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
