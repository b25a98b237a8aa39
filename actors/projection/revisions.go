package projection

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// entryOf returns what a handle points at. One that only reads keeps its last revision if that is gone.
func (p *Projection) entryOf(m messages.Message, h *handle, reads bool) (layout.Entry, error) {
	if !h.Gone {
		entry, err := p.entryAt(m, h.At)
		if err == nil && entry.Kind == layout.File && h.Node.kind == layout.File {
			h.last = entry
		}
		if !isMissing(err) && (err != nil || entry.Kind == h.Node.kind) {
			return entry, err
		}
	}
	if !reads || h.last.Kind != layout.File {
		return layout.Entry{}, fabric.ErrStale
	}
	return h.last, nil
}

// refresh gives the handle actor the newest revision behind a request's handle.
func (p *Projection) refresh(m *messages.Refresh, h *handle) (messages.Reply, error) {
	fresh := &messages.Refreshed{HandleRequest: m.HandleRequest, Extend: m.Extend}
	entry, err := p.revision(m, h, fresh)
	if m.Extend && (errors.Is(err, fabric.ErrStale) || entry.Role == layout.Status || entry.Role == layout.Unsynced || entry.Role == layout.CallResult) {
		return messages.Data{}, nil // it cannot have grown
	} else if err != nil {
		return nil, err
	}
	for _, sibling := range h.Node.Handles { // a crash may have lost the news of a truncation
		p.announce(sibling)
	}
	h.attached, fresh.Changed = true, h.Changed
	fresh.File, fresh.Content, fresh.Own = p.describe(h), entry.Content, entry.ModTime.Equal(h.saved)
	if _, reads := m.HandleRequest.(*messages.Read); reads && entry.Role == layout.CallResult {
		return nil, p.callTool(fresh, entry.Location)
	}
	return nil, p.Pass(messages.Handles, fresh)
}

func (p *Projection) callTool(read *messages.Refreshed, at layout.Location) error {
	live, err := layout.LiveAt(p.cache, at)
	if err != nil {
		return err
	}
	tool, arguments := at.Call()
	read.Token().SetLimit(p.Slots.Deadlines.Handler)
	return p.Pass(messages.Runtime, &messages.CallTool{Refreshed: read, Live: live, Tool: tool, Arguments: arguments})
}

// revision returns as much of the file as the request needs.
func (p *Projection) revision(m *messages.Refresh, h *handle, fresh *messages.Refreshed) (entry layout.Entry, err error) {
	writes := false
	switch request := m.HandleRequest.(type) {
	case *messages.Flush, *messages.Release:
		return entry, nil // only the handle itself is wanted, whatever became of its file
	case *messages.Write:
		writes = true
	case *messages.Resize:
		writes, err = true, p.CatchUp(m, h.Node, true) // what came before a truncation must not be taken for later
	case *messages.Read:
		if request.Offset == 0 && h.At.Piece != "" && h.served != 0 { // a proxy reads again where a program has opened
			err = p.CatchUp(m, h.Node, false)
		}
	}
	if err != nil {
		return entry, err
	} else if h.LockLost {
		return entry, messages.Weighted(fabric.ErrSessionLost, messages.Quiet)
	}
	if entry, err = p.entryOf(m, h, !writes); err != nil {
		return entry, err
	}
	switch request := m.HandleRequest.(type) {
	case *messages.Read:
		switch {
		case m.Extend:
			return entry, nil
		case entry.Role == layout.Status:
			entry.Content = layout.TextContent(p.statusText(h.user))
		case entry.Role == layout.Unsynced:
			entry.Content = layout.TextContent(p.Recorder.TakeUnsynced())
		}
		err = p.noteServed(h, entry, request.Offset)
	case *messages.Readdir:
		err = p.list(h, entry, request.Offset, fresh)
	default:
		fresh.Attr = p.attr(h.Node, entry)
	}
	return entry, err
}

func (p *Projection) list(h *handle, dir layout.Entry, offset int, fresh *messages.Refreshed) error {
	listing, err := layout.List(p.cache, dir)
	if err == nil && dir.Role.InCell() {
		listing, err = listing.WithGaps(p.planner.Gaps.Of(dir.Location)), p.noteServed(h, dir, offset)
	}
	for tree := range p.treesIn(h.Node) {
		if !tree.Unlisted {
			listing = listing.With(tree.Top)
		}
	}
	if h.Node == p.root && p.cfg.Root != "" {
		listing = listing.WithMountFiles()
	}
	fresh.Listing, fresh.Attr.Inode, fresh.ParentInode = listing, h.Node.Inode(), cmp.Or(h.Node.parent, p.root).Inode()
	return err
}

// noteServed remembers the revision that a handle reads. The handle actor asks
// in mid-file only if it has lost that revision, and another one would splice.
func (p *Projection) noteServed(h *handle, entry layout.Entry, offset int) error {
	now := entry.ModTime.UnixNano()
	if offset > 0 && h.served != 0 && h.served != now {
		return fmt.Errorf("%w: the revision being read was lost in a restart; read from the start", fabric.ErrStale)
	}
	p.setServed(h, now)
	return nil
}

func (p *Projection) setServed(h *handle, modified int64) {
	if h.served != modified {
		h.served = modified
		p.SaveHandle(h)
	}
}
