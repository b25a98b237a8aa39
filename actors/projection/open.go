package projection

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// open is given a handle if the writeback actor has granted one.
func (p *Projection) open(m *messages.Open, granted messages.HandleID) error {
	// Refuse before loading anything: the store may be why.
	if n := p.nodes.byID[m.Node]; n != nil && m.Flags.Write {
		m.Describe(n.path())
		if err := p.writeRefusal(); err != nil {
			return err
		}
	}
	if n := p.nodes.byID[m.Node]; n != nil && !m.CaughtUp && !fromMount(n.step.Role) {
		again := *m
		again.CaughtUp = true
		return p.catchUp(&again, n.space(), m.Flags.Truncate)
	}
	n, entry, err := p.current(m, m.Node)
	if err == nil && n.misnamed() && p.firstTry(n, m.Origin.PID) {
		err = fabric.ErrStale
	}
	switch {
	case err != nil:
		return messages.Weighted(err, retried(err))
	case entry.ModTime.IsZero():
		return messages.Weighted(fabric.ErrStale, messages.Quiet) // a ghost
	case entry.Role == layout.Unsynced && m.Origin.UID != 0 && m.Origin.UID != p.Owner:
		return fmt.Errorf("%w: only the mount's owner can sync it", layout.ErrDenied)
	}
	if m.Flags.Write {
		if entry.Location, err = layout.WriteTarget(p.cache, entry.Location); err != nil {
			return err
		}
		// The commit will need these, and the store may be slow by then.
		for _, name := range [...]fabric.CellName{fabric.Source, fabric.Labels} {
			if _, err := p.cache.Cell(entry.Sibling(name)); err != nil {
				return err
			}
		}
		if p.CFC.Mode.Checks() && granted == 0 {
			return p.askPermit(m, n)
		}
	}
	if entry.Role == layout.Handler && m.Flags.Write {
		// Whatever the flags, each document follows the last.
		m = &messages.Open{Slot: m.Slot, Flags: messages.OpenFlags{Write: true, Append: true, Sync: m.Flags.Sync, Truncate: m.Flags.Truncate}}
	}
	p.noteRenumberingSeen(n, m.Origin.PID)
	opened := &pin{handle: granted, node: n, flags: m.Flags, opener: m.Origin.PID}
	if creator := n.creator(entry); creator != nil && m.Flags.Write {
		opened.created, opened.replaced = true, creator.replaced
	}
	if err := p.pin(opened, entry); err != nil {
		return err
	}
	if m.Stage(messages.Opened{Handle: opened.handle, Lockable: n.lockable}, nil) {
		p.deliver(m.Slot)
	} else {
		p.unpin(opened)
	}
	return nil
}

// creator returns the handle that made the file, if that only reads, and nothing
// has been written since. A proxy creates a file so, and opens it again to write.
func (n *node) creator(e layout.Entry) *pin {
	for _, opened := range n.pins {
		if opened.created && !opened.flags.Write && opened.last.ModTime.Equal(e.ModTime) && opened.saved.Equal(e.ModTime) {
			return opened
		}
	}
	return nil
}

func (n *node) space() string {
	for ; n.parent != nil; n = n.parent {
		if n.step.Role == layout.SpaceDir {
			return n.step.Key
		}
	}
	return ""
}

// misnamed reports whether the kernel may have come to the node by the old name of its piece.
func (n *node) misnamed() bool {
	for ; n != nil; n = n.parent {
		if n.step.Role == layout.PieceDir {
			return n.dropped
		}
	}
	return false
}

// firstTry reports false for a thread that comes back after ESTALE: it is inside the piece, and used no name for it.
func (p *Projection) firstTry(n *node, thread uint32) bool {
	const most = 1024
	key := visit{n.id, thread}
	_, again := p.retried[key]
	delete(p.retried, key)
	if len(p.retried) >= most {
		clear(p.retried)
	}
	if !again {
		p.retried[key] = struct{}{}
	}
	return !again
}

// retried keeps quiet about a stale name, which the kernel looks up again.
func retried(err error) messages.Weight {
	if messages.Errno(err) == messages.Errno(fabric.ErrStale) {
		return messages.Quiet
	}
	return messages.WeightOf(err)
}

// pin completes a new pin. It changes nothing if it fails.
func (p *Projection) pin(opened *pin, entry layout.Entry) error {
	if opened.at = entry.Location; entry.Cell != "" {
		cell, err := p.cache.Cell(entry.Ref())
		if err != nil {
			return err
		}
		opened.version = cell.Version
	}
	opened.opened = messages.Now()
	if entry.Kind == layout.File {
		opened.last = entry
	}
	p.pins.add(opened)
	if entry.Kind == layout.Dir {
		p.ghosts.listing(opened, +1)
	}
	if opened.flags.Write {
		opened.attached = true
		p.links.Send(messages.Handles, &messages.Attach{File: p.describe(opened), Opened: opened.opened})
		p.Recorder.Update(func(s *observability.Status) { s.Writes.Opened++ })
	}
	return nil
}

func (p *Projection) unpin(closed *pin) {
	if closed.node.kind == layout.Dir {
		p.ghosts.listing(closed, -1)
	}
	if call := closed.node; call.step.Role == layout.CallResult {
		// The names spell one call's arguments, and are not worth keeping.
		for call.parent.parent.step.Role == layout.CallDir {
			call = call.parent
		}
		p.outdateEntry(call)
	}
	p.pins.remove(closed)
	if closed.attached {
		p.links.Send(messages.Handles, &messages.Detach{Handle: closed.handle})
	}
	if closed.flags.Write && p.CFC.Mode.Checks() {
		p.links.Send(messages.Writeback, &messages.Detach{Handle: closed.handle})
	}
}

func (p *Projection) describe(opened *pin) messages.OpenFile {
	file := messages.OpenFile{Handle: opened.handle, Node: opened.node.id, Opener: opened.opener, Flags: opened.flags, Created: opened.created}
	if opened.flags.Write {
		file.Path, file.Format = opened.path(), layout.FormatOf(p.cache, opened.at)
	}
	return file
}

// path returns where the pin points now, from the mount's root.
func (opened *pin) path() string {
	const pieceDepth = 3
	if !opened.at.Role.InCell() || opened.node.location().Cell != opened.at.Cell {
		return opened.node.path()
	}
	names := opened.node.names()
	path := strings.Join(names[:min(len(names), pieceDepth)], "/") + "/" + layout.PathInPiece(opened.at.Cell, opened.at.Path)
	if opened.at.Role == layout.View {
		path += ".json"
	}
	return path
}

func (p *Projection) release(m *messages.Release) {
	closed := p.pins.byHandle[m.Handle]
	switch {
	case closed == nil:
		m.Answer(messages.Done{})
	case closed.flags.Write:
		closed.released = true
		p.barriers.raise(&barrier{pin: closed, slot: m.Slot, final: true, strict: p.Ack != messages.AckLocal}, p.Deadlines.Cached)
		p.links.Send(messages.Handles, m)
	default:
		p.unpin(closed)
		m.Answer(messages.Done{})
	}
}

// pinned returns what a handle points at. One that only reads keeps its last revision if that is gone.
func (p *Projection) pinned(m messages.Message, opened *pin, reads bool) (layout.Entry, error) {
	if !opened.gone {
		entry, err := p.entryAt(m, opened.at)
		if err == nil && entry.Kind == layout.File && opened.node.kind == layout.File {
			opened.last = entry
		}
		if !isMissing(err) && (err != nil || entry.Kind == opened.node.kind) {
			return entry, err
		}
	}
	if !reads || opened.last.Kind != layout.File {
		return layout.Entry{}, fabric.ErrStale
	}
	return opened.last, nil
}

func (p *Projection) refresh(m *messages.Refresh) error {
	opened := p.pins.byHandle[m.Target()]
	if opened == nil {
		return fabric.ErrStale
	}
	if slot := m.Token(); slot.Span != nil {
		slot.Describe(opened.node.path())
	}
	reply := &messages.Refreshed{HandleRequest: m.HandleRequest, Extend: m.Extend}
	entry, err := p.revision(m, opened, reply)
	if m.Extend && (errors.Is(err, fabric.ErrStale) || entry.Role == layout.Status || entry.Role == layout.Unsynced || entry.Role == layout.CallResult) {
		m.Token().Answer(messages.Data{}) // it cannot have grown
		return nil
	} else if err != nil {
		return err
	}
	opened.attached, reply.Changed = true, opened.changed
	reply.File, reply.Content, reply.Own = p.describe(opened), entry.Content, entry.ModTime.Equal(opened.saved)
	if _, reads := m.HandleRequest.(*messages.Read); reads && entry.Role == layout.CallResult {
		return p.callTool(reply, entry.Location)
	}
	p.links.Send(messages.Handles, reply)
	return nil
}

func (p *Projection) callTool(read *messages.Refreshed, at layout.Location) (err error) {
	call := &messages.CallTool{Refreshed: read}
	if call.Live, err = layout.LiveAt(p.cache, at); err == nil {
		call.Tool, call.Arguments = at.Call()
		read.Token().Reclass(p.Deadlines.Handler)
		p.links.Send(messages.Runtime, call)
	}
	return err
}

// revision returns as much of the file as the request needs.
func (p *Projection) revision(m *messages.Refresh, opened *pin, reply *messages.Refreshed) (layout.Entry, error) {
	switch m.HandleRequest.(type) {
	case *messages.Flush, *messages.Release:
		// Only the handle itself is wanted, whatever became of its file.
		return layout.Entry{}, nil
	}
	_, writes := m.HandleRequest.(*messages.Write)
	_, resizes := m.HandleRequest.(*messages.Resize)
	// What came before a truncation must not be taken for later, and a proxy reads again where a program has opened.
	read, reads := m.HandleRequest.(*messages.Read)
	again := reads && read.Offset == 0 && opened.at.Piece != "" && p.pins.book.Field(opened.record, servedField).Load() != 0
	if (resizes || again) && !m.CaughtUp {
		return layout.Entry{}, p.catchUp(&messages.Refresh{HandleRequest: m.HandleRequest, CaughtUp: true}, opened.at.Space, resizes)
	} else if opened.lockLost {
		return layout.Entry{}, messages.Weighted(fabric.ErrSessionLost, messages.Quiet)
	}
	entry, err := p.pinned(m, opened, !writes && !resizes)
	if err != nil {
		return entry, err
	}
	switch request := m.HandleRequest.(type) {
	case *messages.Read:
		switch {
		case m.Extend:
			return entry, nil
		case entry.Role == layout.Status:
			entry.Content = layout.TextContent(p.Recorder.StatusText())
		case entry.Role == layout.Unsynced:
			entry.Content = layout.TextContent(p.Recorder.TakeUnsynced())
		}
		err = p.noteServed(opened, entry, request.Offset)
	case *messages.Readdir:
		if reply.Listing, err = layout.List(p.cache, entry); err == nil && entry.Role.InCell() {
			reply.Listing, err = reply.Listing.WithGaps(p.gaps.of(entry.Location)), p.noteServed(opened, entry, request.Offset)
		} else if p.hasFiles(opened.node) {
			reply.Listing = reply.Listing.With(layout.FilesDir)
		} else if entry.Role == layout.Root {
			reply.Listing = reply.Listing.With(layout.PromisesDir)
		}
		if reply.Attr.Inode, reply.ParentInode = opened.node.inode(), layout.RootInode; opened.node.parent != nil {
			reply.ParentInode = opened.node.parent.inode()
		}
	default:
		reply.Attr = p.attr(opened.node, entry)
	}
	return entry, err
}

// noteServed remembers the revision that a handle reads. The handle actor asks
// in mid-file only if it has lost that revision, and another one would splice.
func (p *Projection) noteServed(opened *pin, entry layout.Entry, offset int) error {
	served, now := p.pins.book.Field(opened.record, servedField), uint64(entry.ModTime.UnixNano())
	if earlier := served.Load(); offset > 0 && earlier != 0 && earlier != now {
		return fmt.Errorf("%w: the revision being read was lost in a restart; read from the start", fabric.ErrStale)
	}
	served.Store(now)
	return nil
}
