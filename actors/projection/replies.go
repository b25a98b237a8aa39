package projection

import (
	"time"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// replyDue is the last step of projecting a commit: staging its reply.
type replyDue struct {
	messages.OnCleanupLane
	plan *cellplan.Plan
	// changed is set if the commit changed something, and time is when, if that is known.
	changed bool
	time    time.Time
}

// finishMutation stages the reply, and has the coordinator send it once the kernel
// has dropped what the commit outdates.
func (p *Projection) finishMutation(r *replyDue) error {
	m := r.plan.Mutation
	if m.Step.Role == layout.SourceFile {
		p.Recorder.ClearSourceLog(m.Cell.Piece)
	}
	if !m.Decided() {
		reply, err := p.replyTo(r)
		if err != nil {
			return err
		}
		p.Stage(m.Slot, reply)
	}
	if _, isSave := m.Request.(*messages.Save); !isSave {
		p.Stale.Awaited = false
	}
	p.InvalidateThenSend(messages.Mutations, &messages.Projected{Mutation: m})
	return nil
}

// The replies are sent later, and an invalidation might overtake them. So their attributes are volatile.
func (p *Projection) replyTo(r *replyDue) (messages.Reply, error) {
	switch m := r.plan.Request.(type) {
	case *messages.Create:
		return p.created(r, m)
	case *messages.Mkdir:
		n, entry, err := p.findNew(r, m.Name, layout.Dir)
		if err == nil && n.step.Role == layout.Value {
			n.maker = m.Origin.PID
		}
		return entry, err
	case *messages.Symlink:
		_, entry, err := p.findNew(r, m.Name, layout.Symlink)
		return entry, err
	case *messages.Truncate:
		return p.newAttr(p.Nodes[m.Node])
	case *messages.Setattr:
		return p.newAttr(p.Nodes[m.Node])
	case *messages.Save:
		h := p.Handles[m.Handle]
		if h != nil && !h.Gone && !r.plan.Skipped && !m.Discard {
			p.noteSaved(r, h, m)
		}
		if h != nil && m.Op == messages.OpSetattr {
			return p.newAttr(h.Node)
		}
	}
	return messages.Done{}, nil
}

func (p *Projection) newAttr(n *node) (messages.Reply, error) {
	if n == nil {
		return nil, fabric.ErrStale
	}
	entry, err := layout.Stat(p.cache, n.Location())
	if err != nil {
		return nil, err
	}
	attr := p.attr(n, entry)
	attr.Volatile = true
	return attr, nil
}

// findNew is find for a name that a commit has just made.
func (p *Projection) findNew(r *replyDue, name messages.Name, kind layout.Kind) (*node, messages.Entry, error) {
	n, entry, err := p.find(r, name)
	if err == nil && n.kind != kind {
		p.Forget(n, 0)
		err = fabric.ErrStale
	}
	entry.Attr.Volatile = true
	return n, entry, err
}

func (p *Projection) created(r *replyDue, m *messages.Create) (messages.Reply, error) {
	n, entry, err := p.findNew(r, m.Name, layout.File)
	if err != nil {
		return nil, err
	}
	replaced, permanent := r.plan.Replaces()
	h := &handle{Handle: vfs.Handle[*node]{Flags: m.Flags}, opener: m.Origin.PID, request: m.Origin.Unique, created: r.changed || permanent}
	stored, err := layout.Stat(p.cache, entry.Location)
	if h.created {
		h.Flags.Truncate, entry.Attr.Size, h.saved, h.Replaced = false, 0, stored.ModTime, replaced
	}
	if err == nil {
		stored.Location, err = layout.WriteTarget(p.cache, entry.Location)
	}
	if err == nil {
		_, err = p.addHandle(h, n, stored)
	}
	if err != nil {
		p.Forget(n, 0)
	}
	return messages.Created{Entry: entry, Handle: h.ID}, err
}

func (p *Projection) noteSaved(r *replyDue, h *handle, save *messages.Save) {
	entry, err := layout.Stat(p.cache, h.At)
	if err != nil || !r.time.IsZero() && entry.Role.InCell() && entry.ModTime.After(r.time) {
		return // the feed has brought a later change
	}
	h.saved, h.last = entry.ModTime, entry
	if entry.Role == layout.Value && entry.Kind == layout.File && !save.Append && !save.Lost {
		p.planner.NoteSpelling(h.At, entry.Stored, layout.SpellingOf(save.Text, entry.Stored), h.created)
	}
}
