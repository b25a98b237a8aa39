package projection

import (
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const maxLinkTarget = 4095

// entryAt returns what is at a location, once the commits that a request for it
// has to wait for are done.
func (p *Projection) entryAt(m messages.Message, at layout.Location) (layout.Entry, error) {
	if err := p.passBarriers(m, at); err != nil {
		return layout.Entry{}, err
	}
	entry, err := layout.Stat(p.cache, at)
	switch at.Role {
	case layout.Errors:
		var text string
		text, entry.ModTime = p.Recorder.ErrorsText()
		entry.Content = layout.TextContent(text)
	case layout.SourceLog:
		if source, failed := p.cache.Cell(at.Sibling(fabric.Source)); failed == nil {
			var text string
			text, entry.ModTime = p.Recorder.SourceLog(source)
			entry.Content = layout.TextContent(text)
		}
	case layout.Status, layout.Unsynced, layout.CallResult:
		entry.ModTime = time.Now()
	default:
	}
	return entry, err
}

// current returns a node and what it shows. ESTALE makes the kernel look the
// path up again, so a name that it has cached too long heals at once.
func (p *Projection) current(m messages.Request, id messages.NodeID) (*node, layout.Entry, error) {
	n := p.nodes.byID[id]
	if n == nil {
		return nil, layout.Entry{}, fabric.ErrStale
	}
	slot := m.Token()
	if slot.Span != nil || slot.Op.Mutates() {
		slot.Describe(n.path())
	}
	at := n.location()
	entry, err := p.entryAt(m, at)
	switch {
	case isMissing(err) && p.ghosts.haunts(n.entry(), slot.Origin.PID):
		return n, layout.Entry{Location: at, Kind: n.kind}, nil
	case isMissing(err) || (err == nil && entry.Kind != n.kind):
		return n, entry, fabric.ErrStale
	}
	return n, entry, err
}

func (p *Projection) attr(n *node, e layout.Entry) messages.Attr {
	a := messages.Attr{Inode: n.inode(), Mode: 0o444, Size: e.Content.Size(), ModTime: e.ModTime}
	switch {
	case e.Kind == layout.Symlink:
		a.Mode = fs.ModeSymlink | 0o777
	case e.Kind == layout.Dir:
		a.Mode = fs.ModeDir | 0o555
	case e.Role == layout.Unsynced:
		a.Mode = 0o400
	case isScript(e.Role):
		a.Mode = 0o555
	}
	if p.checkChangeable(e.Location) == nil {
		a.Mode |= 0o200
	}
	// An open writer may commit at its release, which no call waits for: stat
	// has to come here.
	a.Volatile = fromMount(e.Role) || n.retired || n.beingWritten() || p.diverges(n, e) || p.cache.outdated || e.ModTime.IsZero()
	n.cached = n.cached || !a.Volatile
	return a
}

func (n *node) beingWritten() bool {
	return slices.ContainsFunc(n.pins, func(opened *pin) bool { return opened.flags.Write })
}

func isScript(role layout.Role) bool { return role == layout.Handler || role == layout.Tool }

func (p *Projection) lookup(m *messages.Lookup) error {
	if space := p.nodes.byID[m.Parent]; p.hasFiles(space) && m.Name.Name == layout.FilesDir.FixedName() {
		p.links.Send(messages.Files, &messages.EnterFiles{Slot: m.Slot, Space: space.step.Key})
		return nil
	}
	if m.Parent == messages.RootNode && m.Name.Name == layout.PromisesDir.FixedName() {
		p.links.Send(messages.Promises, &messages.EnterPromises{Slot: m.Slot})
		return nil
	}
	if err := p.hideVacant(m); err != nil {
		return err
	}
	n, entry, err := p.find(m, m.Name)
	// Only inside a piece is absence answered from the cache. The kernel asks
	// again for a name that it has if it is to create that exclusively.
	if parent := p.nodes.byID[m.Parent]; !m.CaughtUp && parent != nil && (isMissing(err) || err == nil && !entry.First) {
		if dir := parent.location(); dir.Piece != "" {
			p.nodes.forget(n, 1)
			return p.catchUp(&messages.Lookup{Slot: m.Slot, Name: m.Name, CaughtUp: true, Judged: true}, dir.Space, false)
		}
	}
	if err != nil {
		return err
	}
	if !m.Answer(entry) {
		p.nodes.forget(n, 1)
	}
	p.stale.Entries = append(p.stale.Entries, p.nodes.prune(p.NodeBudget)...)
	p.publishMemory()
	return nil
}

// hasFiles reports whether the node is a space with a files/.
func (p *Projection) hasFiles(n *node) bool {
	if n == nil || n.step.Role != layout.SpaceDir {
		return false
	}
	_, stored := p.Backend.(fabric.Files)
	return stored
}

// place returns a directory's node, and what a name in it stands for.
func (p *Projection) place(name messages.Name) (parent *node, step layout.Step, at layout.Location, err error) {
	if parent = p.nodes.byID[name.Parent]; parent == nil {
		return nil, step, at, fabric.ErrStale
	}
	if parent.kind != layout.Dir {
		return parent, step, at, fabric.ErrNotDir
	}
	at = parent.location()
	step, err = layout.Place(p.cache, at, name.Name)
	p.gaps.descend(&at, step)
	return parent, step, at, err
}

// find binds a node to a name. The caller owes the kernel the lookup it counts.
func (p *Projection) find(m messages.Message, name messages.Name) (*node, messages.Entry, error) {
	parent, step, at, err := p.place(name)
	if err != nil {
		return nil, messages.Entry{}, err
	}
	entry, err := p.entryAt(m, at)
	if lookup, ok := m.(*messages.Lookup); ok {
		if lookup.Span != nil {
			lookup.Describe(parent.path(name.Name))
		}
		if isMissing(err) && p.ghosts.haunts(name, lookup.Origin.PID) {
			entry, err = layout.Entry{Location: at, Kind: layout.File}, nil
		}
	}
	if err != nil {
		return nil, messages.Entry{}, err
	}
	known := len(p.nodes.byID)
	n := p.nodes.bind(parent, name.Name, step, entry.Kind)
	volatile := p.cache.outdated || entry.ModTime.IsZero() || p.vacancies.byName[name] != nil
	return n, messages.Entry{Node: n.id, Attr: p.attr(n, entry), Volatile: volatile, First: len(p.nodes.byID) > known, Location: at}, nil
}

func (p *Projection) forget(m *messages.Forget) {
	for _, f := range m.Nodes {
		p.nodes.forget(p.nodes.byID[f.Node], f.Lookups)
	}
	p.publishMemory()
}

// setattr accepts chmod, chown and utimes, which cells have no place for. Under
// CFC they are mutations all the same, since they bring labels.
func (p *Projection) setattr(m *messages.Setattr) error {
	n, entry, err := p.current(m, m.Node)
	if err == nil {
		err = p.checkChangeable(entry.Location)
	}
	switch {
	case err != nil:
		return err
	case m.Unknown && p.CFC.Mode.Enforces():
		return cfc.Deny("the %s changes a field that has no label", cfc.Setattr)
	case len(m.Fields) > 0 && p.CFC.Mode.Checks() && !entry.ModTime.IsZero():
		return p.submit(m)
	}
	m.Answer(p.attr(n, entry))
	return nil
}

func (p *Projection) checkChangeable(at layout.Location) error {
	if err := p.writeRefusal(); err != nil {
		return err
	}
	return layout.CheckChangeable(p.cache, at)
}

func (p *Projection) access(m *messages.Access) error {
	_, entry, err := p.current(m, m.Node)
	switch {
	case err != nil:
	case m.Execute && entry.Kind == layout.File && !isScript(entry.Role):
		err = layout.ErrDenied
	case m.Write:
		err = p.checkChangeable(entry.Location)
	}
	if err == nil {
		m.Answer(messages.Done{})
	}
	return err
}

func (p *Projection) readlink(m *messages.Readlink) error {
	if n := p.nodes.byID[m.Node]; n != nil && !m.CaughtUp {
		return p.catchUp(&messages.Readlink{Slot: m.Slot, Node: m.Node, CaughtUp: true}, n.space(), false)
	}
	_, entry, err := p.current(m, m.Node)
	if err == nil && entry.Content.Size() > maxLinkTarget {
		err = fmt.Errorf("%w: the link's target", fabric.ErrNameTooLong)
	}
	if err == nil {
		m.Answer(messages.Data(entry.Content.Bytes()))
	}
	return err
}
