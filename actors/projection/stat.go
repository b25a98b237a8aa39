package projection

import (
	"errors"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// getattr is stat and fstat alike. Where the node's descriptors would not all
// read its newest revision, the handle actor has the last word on the size.
func (p *Projection) getattr(m *messages.Getattr) error {
	if n := p.nodes.byID[m.Node]; n != nil && n.retired && n.isOpen() {
		return p.statDetached(m, n)
	}
	n, entry, err := p.current(m, m.Node)
	switch {
	case err != nil:
		return err
	case !p.diverges(n, entry):
		m.Answer(p.attr(n, entry))
		return nil
	}
	stat := &messages.Stat{Getattr: m, Attr: p.attr(n, entry)}
	for _, opened := range n.pins {
		stat.Descriptors = append(stat.Descriptors, opened.descriptor(entry))
	}
	p.links.Send(messages.Handles, stat)
	return nil
}

// statDetached is for a node that has lost its name, and lives on for its descriptors.
func (p *Projection) statDetached(m *messages.Getattr, n *node) error {
	stat := &messages.Stat{Getattr: m}
	for _, opened := range n.pins {
		entry, err := p.pinned(m, opened, true)
		if errors.Is(err, fabric.ErrStale) {
			continue
		} else if err != nil {
			return err
		}
		stat.Attr, stat.Descriptors = p.attr(n, entry), append(stat.Descriptors, opened.descriptor(entry))
	}
	if len(stat.Descriptors) == 0 {
		return fabric.ErrStale
	}
	p.links.Send(messages.Handles, stat)
	return nil
}

func (opened *pin) descriptor(entry layout.Entry) messages.Descriptor {
	return messages.Descriptor{Handle: opened.handle, Opener: opened.opener, Used: opened.opened, Changed: opened.changed, Size: entry.Content.Size()}
}

func (n *node) isOpen() bool {
	return n.kind == layout.File && slices.ContainsFunc(n.pins, func(opened *pin) bool { return !opened.released })
}

// diverges reports whether a descriptor of the node may read something else than the entry.
func (p *Projection) diverges(n *node, e layout.Entry) bool {
	return n.kind == layout.File && !fromMount(e.Role) && slices.ContainsFunc(n.pins, func(opened *pin) bool {
		served := p.pins.book.Field(opened.record, servedField).Load()
		return !opened.released && (opened.flags.Write || served != 0 && served != uint64(e.ModTime.UnixNano()))
	})
}

// fromMount reports whether a file's content comes from the mount itself, and not from the store.
func fromMount(role layout.Role) bool {
	return role == layout.Status || role == layout.Errors || role == layout.Unsynced || role == layout.SourceLog
}

// detachDisplaced takes a node's name away once a descriptor on it is no longer
// on the value under that name. The next lookup then makes another node.
func (p *Projection) detachDisplaced() {
	p.pins.displaced = slices.DeleteFunc(p.pins.displaced, func(d displaced) bool {
		if pl := p.plans.byID[d.by]; pl != nil && !pl.Decided() {
			return false // its own rename may yet move the node
		}
		n := d.pin.node
		if n.retired || n.kind != layout.File || p.nodes.byID[n.id] != n || p.pins.byHandle[d.pin.handle] != d.pin {
			return true
		}
		at := n.location()
		entry, err := layout.Stat(p.cache, at)
		if d.pin.gone || !slices.Equal(at.Path, d.pin.at.Path) || isMissing(err) || err == nil && entry.Kind != layout.File {
			p.outdateAttr(n)
			p.outdateEntry(n)
			p.nodes.retire(n)
			p.stale.Awaited = true
		}
		return true
	})
}
