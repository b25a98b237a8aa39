package projection

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// getattr is stat and fstat alike. Where the node's descriptors would not all
// read its newest revision, the handle actor has the last word on the size.
func (p *Projection) getattr(m *messages.Getattr, n *node) (messages.Reply, error) {
	if n.retired && n.isOpen() {
		return nil, p.statRetired(m, n)
	}
	entry, err := p.current(m, n)
	if err != nil {
		return nil, err
	} else if !n.divergesFrom(entry) {
		return p.attr(n, entry), nil
	}
	stat := &messages.Stat{Getattr: m, Attr: p.attr(n, entry)}
	for _, h := range n.Handles {
		stat.Descriptors = append(stat.Descriptors, h.descriptor(entry))
	}
	return nil, p.Pass(messages.Handles, stat)
}

// statRetired is for a node that has lost its name, and stays for its descriptors.
func (p *Projection) statRetired(m *messages.Getattr, n *node) error {
	stat := &messages.Stat{Getattr: m}
	for _, h := range n.Handles {
		entry, err := p.entryOf(m, h, true)
		if errors.Is(err, fabric.ErrStale) {
			continue
		} else if err != nil {
			return err
		}
		stat.Attr, stat.Descriptors = p.attr(n, entry), append(stat.Descriptors, h.descriptor(entry))
	}
	if len(stat.Descriptors) == 0 {
		return fabric.ErrStale
	}
	return p.Pass(messages.Handles, stat)
}

func (h *handle) descriptor(entry layout.Entry) messages.Descriptor {
	return messages.Descriptor{Handle: h.ID, Opener: h.opener, Used: h.opened, Changed: h.Changed, Size: entry.Content.Size()}
}

// divergesFrom reports whether a descriptor of the node may read something else than the entry.
func (n *node) divergesFrom(e layout.Entry) bool {
	return n.kind == layout.File && !fromMount(e.Role) && slices.ContainsFunc(n.Handles, func(h *handle) bool {
		return !h.Released && (h.Flags.Write || h.served != 0 && h.served != e.ModTime.UnixNano())
	})
}

// fromMount reports whether a file's content comes from the mount itself, and not from the store.
func fromMount(role layout.Role) bool {
	return role == layout.Status || role == layout.Errors || role == layout.Unsynced || role == layout.SourceLog
}

func isScript(role layout.Role) bool { return role == layout.Handler || role == layout.Tool }

func (p *Projection) attr(n *node, e layout.Entry) messages.Attr {
	a := messages.Attr{Inode: n.Inode(), Mode: 0o444, Size: e.Content.Size(), ModTime: e.ModTime}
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
	// An open writer may commit at its release, which no call waits for: stat has to come here.
	a.Volatile = fromMount(e.Role) || n.retired || n.isBeingWritten() || n.divergesFrom(e) || p.cache.Outdated || isRemovedView(e)
	n.cached = n.cached || !a.Volatile
	return a
}

// setattr accepts chmod, chown and utimes, which cells have no place for. Under
// CFC they are mutations all the same, since they bring labels.
func (p *Projection) setattr(m *messages.Setattr, n *node) (messages.Reply, error) {
	entry, err := p.current(m, n)
	if err == nil {
		err = p.checkChangeable(entry.Location)
	}
	switch {
	case err != nil:
		return nil, err
	case m.Unknown && p.cfg.CFC.Mode.Enforces():
		return nil, cfc.Deny("the %s changes a field that has no label", cfc.Setattr)
	case len(m.Fields) > 0 && p.cfg.CFC.Mode.Checks() && !isRemovedView(entry):
		return nil, p.submit(m)
	}
	return p.attr(n, entry), nil
}

func (p *Projection) checkChangeable(at layout.Location) error {
	if err := p.WriteRefusal(at.Space); err != nil {
		return err
	}
	return layout.CheckChangeable(p.cache, at)
}

func (p *Projection) access(m *messages.Access, n *node) error {
	switch entry, err := p.current(m, n); {
	case err != nil:
		return err
	case m.Execute && entry.Kind == layout.File && !isScript(entry.Role):
		return layout.ErrDenied
	case m.Write:
		return p.checkChangeable(entry.Location)
	}
	return nil
}
