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
			p.pins.stampAll(conflict.Cell)
			p.outdateCell(conflict.Cell, nil, nil)
		}
		p.serve(&messages.Prepare{Mutation: m.Mutation, Conflicts: m.Conflicts})
		return nil
	}
	pl := &plan{Mutation: m.Mutation}
	planner, err := p.planner(pl, m.Conflicts >= contendedAfter)
	prepared := &messages.Prepared{Mutation: m.Mutation}
	if err == nil {
		prepared.Labelling, err = p.labelling(m.Mutation, planner)
	}
	if err == nil && p.CFC.Mode.Checks() && !pl.skipped {
		prepared.Need, err = p.need(pl, planner)
	}
	if err == nil {
		prepared.Planner, err = layout.WithPattern(p.cache, layout.Location{Space: m.Mutation.Cell.Space, Piece: m.Mutation.Cell.Piece}, planner)
	}
	if err == nil {
		p.keep(pl)
		p.links.Send(messages.Mutations, prepared)
	}
	return err
}

func (p *Projection) planner(m *plan, contended bool) (layout.Planner, error) {
	switch r := m.Request.(type) {
	case *messages.Save:
		return p.planSave(m, r, contended)
	case *messages.Truncate:
		n := p.nodes.byID[r.Node]
		if n == nil {
			return nil, fabric.ErrStale
		}
		return layout.PlanTruncate(p.cache, n.location(), r.Size)
	case *messages.Setattr:
		return p.planSetattr(p.nodes.byID[r.Node])
	case *messages.Create:
		at, in, err := p.target(m, r.Name, r.Flags.Exclusive)
		return in.wrap(layout.CreateFile{At: at, Exclusive: r.Flags.Exclusive && (m.fills == nil || !m.fills.standing)}), err
	case *messages.Put:
		return p.planPut(m, r, contended)
	case *messages.Apply:
		return layout.Ready(r.Commit), nil
	case *messages.Mkdir:
		return p.planMkdir(m, r)
	case *messages.Symlink:
		at, in, err := p.target(m, r.Name, false)
		if err != nil {
			return nil, err
		}
		link, err := layout.NewLink(p.cache, at.Location, p.nodes.byID[r.Parent].names(), r.Target)
		if errors.Is(err, fabric.ErrInvalid) && p.CFC.Mode.Checks() {
			return nil, fmt.Errorf("%w: %s", messages.ErrUnsupported, err.Error()) // as CFC specifies
		}
		m.link = link
		return in.wrap(layout.CreateValue{At: at, Value: link}), err
	case *messages.Remove:
		return p.planRemove(m, r)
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
func (p *Projection) target(pl *plan, name messages.Name, exclusive bool) (layout.Target, *insertion, error) {
	at, err := p.placeNew(name, exclusive)
	if err != nil {
		return layout.Target{}, nil, err
	}
	in, err := p.planInsertion(pl, name, &at)
	if err != nil {
		return layout.Target{}, nil, err
	}
	target, err := layout.Resolve(p.cache, at)
	return target, in, err
}

func (p *Projection) planSave(pl *plan, save *messages.Save, contended bool) (layout.Planner, error) {
	opened := p.pins.byHandle[save.Handle]
	if opened == nil {
		return nil, fabric.ErrStale
	}
	pl.edited, pl.skipped = save.Edited, opened.overtakes(save)
	switch {
	case pl.skipped:
		return layout.Ready{Space: opened.at.Space}, nil
	case opened.gone:
		return nil, fabric.ErrStale
	case save.Discard:
		at, err := layout.Resolve(p.cache, opened.at)
		return layout.Discard{At: at, Replaced: opened.replaced}, err
	}
	// A truncation has to learn of every change before it.
	write := layout.Write{Text: save.Text, Append: save.Append, Replace: save.Replace, Contended: contended && !save.Truncation, Replaced: opened.replaced}
	if save.Replace && opened.at.Role == layout.Value && opened.changed > save.Emptied {
		write.Replace = false // the truncation before these bytes would undo a write
	}
	if !write.Append || write.Replace {
		pl.rewrites = new(opened.at)
	} else if at, err := layout.Resolve(p.cache, opened.at); err == nil {
		if written, known := p.spellings.of(at); known {
			write.Spelling = &written.Spelling
		}
	}
	planner, err := layout.PlanWrite(p.cache, opened.at, write)
	if isMissing(err) {
		return nil, fabric.ErrStale
	}
	return planner, err
}

// overtakes reports whether the value has had a write that a save would undo from before it.
func (opened *pin) overtakes(save *messages.Save) bool {
	switch {
	case save.Truncation:
		return opened.gone || opened.changed > save.Edited
	case save.Discard || save.Append && (!save.Replace || opened.at.Role == layout.Value) || save.Op == messages.OpWrite:
		return false
	}
	return opened.overwritten > save.Edited
}

func (p *Projection) planPut(pl *plan, put *messages.Put, contended bool) (layout.Planner, error) {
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
	in, err := p.planInsertion(pl, put.Name, &to)
	if err != nil {
		return nil, err
	}
	planner, err := layout.PlanWrite(p.cache, to, layout.Write{Text: put.Text, Create: true, Contended: contended})
	return in.wrap(planner), err
}

// newName returns the space or piece that a directory's name is to stand for.
func newName(name string) (string, error) {
	if strings.HasPrefix(name, ".") {
		return "", fmt.Errorf("%w: the name of a space or piece cannot start with a dot", layout.ErrDenied)
	}
	name = layout.Unescape(name)
	return name, layout.CheckName(name)
}

func (p *Projection) planMkdir(pl *plan, r *messages.Mkdir) (layout.Planner, error) {
	parent := p.nodes.byID[r.Parent]
	if parent == nil || (parent.step.Role != layout.Root && parent.step.Role != layout.PiecesDir) {
		at, in, err := p.target(pl, r.Name, false)
		return in.wrap(layout.CreateValue{At: at, Value: fabric.NewObject()}), err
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

func (p *Projection) planRemove(pl *plan, r *messages.Remove) (layout.Planner, error) {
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
	p.planVacancy(pl, r, target)
	return layout.Remove{At: target, Dir: r.Dir}, cmp.Or(layout.CheckRemovable(p.cache, target), p.planGap(pl, r.Name, target))
}

func (p *Projection) planRename(m *plan, r *messages.Rename) (layout.Planner, error) {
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
	var in *insertion
	if !outsideCells {
		if in, err = p.planInsertion(m, r.To, &to); err != nil {
			return nil, err
		}
	}
	rename := layout.Rename{Buffer: r.Buffer, Labelled: p.CFC.Mode.Checks()}
	if written, known := p.spellings.of(source); known {
		m.spelling = &written.Spelling
		if written.temporary {
			rename.Spelling = m.spelling
		}
	}
	// A value that replaces one above it, or only changes its role, leaves no place behind.
	if target, err := layout.WriteTarget(p.cache, to); err != nil || target.Ref() != source.Ref() || !source.Path.HasPrefix(target.Path) {
		if err := p.planGap(m, r.From, source); err != nil {
			return nil, err
		}
	}
	planner, err := layout.PlanRename(p.cache, rename, from, to)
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
