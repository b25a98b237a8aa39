package projection

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const typeAttribute = "user.json.type"

func (p *Projection) getxattr(m *messages.Getxattr, n *node) (messages.Reply, error) {
	if m.Name == messages.ScanAttribute {
		return nil, p.Scan(m, n.Location()) // which needs nothing loaded
	}
	suffix, _, labels := cfc.SplitName(m.Name)
	if labels = labels && slices.Contains(p.cfg.CFC.Prefixes(), strings.TrimSuffix(m.Name, suffix)); !labels && m.Name != typeAttribute {
		return nil, fabric.ErrNoAttribute
	}
	switch entry, err := p.current(m, n); {
	case err != nil:
		return nil, err
	case labels && !isRemovedView(entry) && slices.Contains(cfc.Attributes(entry), suffix):
		return nil, p.annotate(m, n, entry, suffix)
	case labels || entry.Stored == nil:
		return nil, fabric.ErrNoAttribute
	default:
		return messages.Data(entry.Stored.Kind().String()), nil
	}
}

func (p *Projection) annotate(m *messages.Getxattr, n *node, entry layout.Entry, attribute string) error {
	described, err := p.planner.Scopes.Describe(p.cache, entry, n.ThroughEntities())
	if err == nil && attribute == cfc.EntriesAttribute {
		err = p.planner.Scopes.List(p.cache, described)
	}
	if err != nil {
		return err
	}
	if p.Online(entry.Space) && p.cache.AheadOf(p.position(entry.Space), entry.Location) {
		return p.awaitFeed(m) // the value and its labels may be of different commits
	}
	return p.Pass(messages.Writeback, &messages.Annotate{Slot: m.Slot, Node: described, Inode: n.Inode(), Attribute: attribute})
}

func (p *Projection) listxattr(m *messages.Listxattr, n *node) (messages.Reply, error) {
	entry, err := p.current(m, n)
	if err != nil {
		return nil, err
	}
	var names messages.Data
	add := func(name string) {
		if entry.Kind != layout.Symlink || !strings.HasPrefix(name, "user.") { // the kernel refuses those
			names = append(append(names, name...), 0)
		}
	}
	if entry.Stored != nil {
		add(typeAttribute)
	}
	for _, prefix := range p.cfg.CFC.Prefixes() {
		for _, suffix := range cfc.Attributes(entry) {
			add(prefix + suffix)
		}
	}
	return names, nil
}

func (p *Projection) setxattr(m *messages.Setxattr, n *node) error {
	suffix, trusted, _ := cfc.SplitName(m.Name)
	if !p.cfg.CFC.WritebackXattrs {
		return fmt.Errorf("%w: the mount lacks --cfc-writeback-xattrs", messages.ErrUnsupported)
	}
	switch entry, err := p.current(m, n); {
	case err != nil:
		return quietIfStale(err)
	case slices.Contains(cfc.Attributes(entry), suffix):
		return messages.Weighted(fmt.Errorf("%w: labels are set by preparing a write", layout.ErrDenied), messages.Provisional)
	case suffix != cfc.PrepareAttribute && suffix != cfc.FinalizeAttribute:
		return messages.ErrUnsupported
	}
	place := messages.Place{Inode: n.Inode(), At: n.Location(), ThroughEntities: n.ThroughEntities()}
	return p.Pass(messages.Writeback, &messages.Declare{Setxattr: m, Place: place, Trusted: trusted, Attribute: suffix})
}

func (p *Projection) inspect(m *messages.Inspect) error {
	answer := &messages.Inspected{Inspect: m, Open: p.Handles[m.Handle] != nil}
	if m.Handle == 0 {
		entry, err := layout.Stat(p.cache, m.Place.At)
		if err == nil {
			answer.Node, err = p.planner.Scopes.Describe(p.cache, entry, m.Place.ThroughEntities)
		}
		if isMissing(err) {
			answer.Node = nil
		} else if err != nil {
			return err
		}
	}
	p.Send(messages.Writeback, answer)
	return nil
}
