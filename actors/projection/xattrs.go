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

func (p *Projection) getxattr(m *messages.Getxattr) error {
	if m.Name == messages.ScanAttribute {
		return p.scan(m)
	}
	suffix, _, labels := cfc.SplitName(m.Name)
	if labels = labels && slices.Contains(p.CFC.Prefixes(), strings.TrimSuffix(m.Name, suffix)); !labels && m.Name != typeAttribute {
		return fabric.ErrNoAttribute
	}
	n, entry, err := p.current(m, m.Node)
	switch {
	case err != nil:
		return err
	case labels && !entry.ModTime.IsZero() && slices.Contains(cfc.Attributes(entry), suffix):
		return p.annotate(m, n, entry, suffix)
	case labels || entry.Stored == nil:
		return fabric.ErrNoAttribute
	}
	m.Answer(messages.Data(entry.Stored.Kind().String()))
	return nil
}

func (p *Projection) annotate(m *messages.Getxattr, n *node, entry layout.Entry, attribute string) error {
	described, err := p.scopes.Describe(p.cache, entry, n.throughEntities())
	if err == nil && attribute == cfc.EntriesAttribute {
		err = p.scopes.List(p.cache, described)
	}
	if err != nil {
		return err
	}
	if p.online && p.cache.aheadOf(p.position(entry.Space), entry.Location) {
		// The value and its labels may be of different commits.
		p.behindFeed = await(p.behindFeed, m)
		return errPutAside
	}
	p.links.Send(messages.Writeback, &messages.Annotate{Slot: m.Slot, Node: described, Inode: n.inode(), Attribute: attribute})
	return nil
}

func (p *Projection) listxattr(m *messages.Listxattr) error {
	_, entry, err := p.current(m, m.Node)
	if err != nil {
		return err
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
	for _, prefix := range p.CFC.Prefixes() {
		for _, suffix := range cfc.Attributes(entry) {
			add(prefix + suffix)
		}
	}
	m.Answer(names)
	return nil
}

func (p *Projection) setxattr(m *messages.Setxattr) error {
	suffix, trusted, _ := cfc.SplitName(m.Name)
	if !p.CFC.WritebackXattrs {
		return fmt.Errorf("%w: the mount lacks --cfc-writeback-xattrs", messages.ErrUnsupported)
	}
	n, entry, err := p.current(m, m.Node)
	switch {
	case err != nil:
		return messages.Weighted(err, retried(err))
	case slices.Contains(cfc.Attributes(entry), suffix):
		return messages.Weighted(fmt.Errorf("%w: labels are set by preparing a write", layout.ErrDenied), messages.Provisional)
	case suffix != cfc.PrepareAttribute && suffix != cfc.FinalizeAttribute:
		return messages.ErrUnsupported
	}
	place := messages.Place{Inode: n.inode(), At: n.location(), ThroughEntities: n.throughEntities()}
	p.links.Send(messages.Writeback, &messages.Declare{Setxattr: m, Place: place, Trusted: trusted, Attribute: suffix})
	return nil
}

func (n *node) throughEntities() bool {
	return n != nil && (n.step.Role == layout.EntitiesDir || n.parent.throughEntities())
}
