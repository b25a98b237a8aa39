package cellplan

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// contendedAfter is how many conflicts a write takes before it stops insisting
// that the old value be the one it saw.
const contendedAfter = 3

func (p *Planner) planner(m *Plan, contended bool) (layout.Planner, error) {
	switch r := m.Request.(type) {
	case *messages.Save:
		return p.planSave(m, r, contended)
	case *messages.Truncate:
		n := p.Nodes.Node(r.Node)
		if n == nil {
			return nil, fabric.ErrStale
		}
		return layout.PlanTruncate(p.Source, n.Location(), r.Size)
	case *messages.Setattr:
		return p.planSetattr(p.Nodes.Node(r.Node))
	case *messages.Create:
		at, in, err := p.target(m, r.Name, r.Flags.Exclusive)
		return in.wrap(layout.CreateFile{At: at, Exclusive: r.Flags.Exclusive && (m.fills == nil || !m.fills.permanent)}), err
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
		link, err := layout.NewLink(p.Source, at.Location, p.Nodes.Node(r.Parent).Names(), r.Text)
		if errors.Is(err, fabric.ErrInvalid) && p.CFC.Checks() {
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
func (p *Planner) planSetattr(n Node) (layout.Planner, error) {
	if n == nil {
		return nil, fabric.ErrStale
	}
	at := n.Location()
	if at.Role == layout.Document {
		at.Role = layout.View
	}
	target, err := layout.Resolve(p.Source, at)
	if errors.Is(err, layout.ErrDenied) || errors.Is(err, layout.ErrComputed) {
		return layout.Ready{Space: cmp.Or(at.Space, fabric.HomeSpace)}, nil
	}
	return layout.Touch{At: target}, err
}

// placeNew is place for a name that is to be written.
func (p *Planner) placeNew(name messages.Name, exclusive bool) (layout.Location, error) {
	parent, _, at, err := p.Place(name)
	switch {
	case isMissing(err) && !parent.Location().Role.InCell():
		return at, layout.Denied(at)
	case err == nil && at.Role == layout.Draft:
		return at, layout.CheckDraft(p.Source, parent.Location(), exclusive)
	}
	return at, err
}

// target resolves a name that is to be a value or a draft.
func (p *Planner) target(pl *Plan, name messages.Name, exclusive bool) (layout.Target, *insertion, error) {
	at, err := p.placeNew(name, exclusive)
	if err != nil {
		return layout.Target{}, nil, err
	}
	in, err := p.planInsertion(pl, name, &at)
	if err != nil {
		return layout.Target{}, nil, err
	}
	target, err := layout.Resolve(p.Source, at)
	return target, in, err
}

func (p *Planner) planSave(pl *Plan, save *messages.Save, contended bool) (layout.Planner, error) {
	opened, _ := p.Nodes.Handle(save.Handle)
	if opened == nil {
		return nil, fabric.ErrStale
	}
	pl.Edited, pl.Skipped = save.Edited, opened.overtakes(save)
	switch {
	case pl.Skipped:
		return layout.Ready{Space: opened.At.Space}, nil
	case opened.Gone:
		return nil, fabric.ErrStale
	case save.Discard:
		at, err := layout.Resolve(p.Source, opened.At)
		return layout.Discard{At: at, Replaced: opened.Replaced}, err
	}
	// A truncation has to learn of every change before it.
	write := layout.Write{Text: save.Text, Append: save.Append, Replace: save.Replace, Contended: contended && !save.Truncation, Replaced: opened.Replaced}
	if save.Replace && opened.At.Role == layout.Value && opened.Changed > save.Emptied {
		write.Replace = false // the truncation before these bytes would undo a write
	}
	if !write.Append || write.Replace {
		pl.Rewrites = new(opened.At)
	} else if at, err := layout.Resolve(p.Source, opened.At); err == nil {
		if written, known := p.spellings.of(at); known {
			write.Spelling = &written.Spelling
		}
	}
	planner, err := layout.PlanWrite(p.Source, opened.At, write)
	if isMissing(err) {
		return nil, fabric.ErrStale
	}
	return planner, err
}

func (p *Planner) planPut(pl *Plan, put *messages.Put, contended bool) (layout.Planner, error) {
	to, err := p.placeNew(put.Name, false)
	if err != nil {
		return nil, err
	}
	switch entry, err := layout.Stat(p.Source, to); {
	case to.Role == layout.Draft:
		return nil, fmt.Errorf("%w: no value can have the name %q here; a piece has input and result, and an array has indices", layout.ErrDenied, put.Name.Name)
	case err == nil && entry.Kind != layout.File:
		return nil, fmt.Errorf("%w: set %s.json instead", fabric.ErrIsDir, put.Name.Name)
	}
	in, err := p.planInsertion(pl, put.Name, &to)
	if err != nil {
		return nil, err
	}
	planner, err := layout.PlanWrite(p.Source, to, layout.Write{Text: put.Text, Create: true, Contended: contended})
	return in.wrap(planner), err
}
