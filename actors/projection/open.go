package projection

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// open is given a handle's ID if CFC writeback has granted one.
func (p *Projection) open(m *messages.Open, n *node, granted messages.HandleID) (messages.Reply, error) {
	if m.Flags.Write { // before loading anything: the store may be why
		if err := p.WriteRefusal(n.space()); err != nil {
			return nil, err
		}
	}
	entry, err := p.current(m, n)
	if err == nil && granted == 0 {
		err = p.CheckPath(m, n, n.isMisnamed())
	}
	switch {
	case err != nil:
		return nil, quietIfStale(err)
	case isRemovedView(entry):
		return nil, quietIfStale(fabric.ErrStale)
	case entry.Role == layout.Unsynced && !p.IsOwner(m):
		return nil, fmt.Errorf("%w: only the mount's owner can sync it", layout.ErrDenied)
	}
	h := &handle{Handle: vfs.Handle[*node]{ID: granted, Flags: m.Flags}, opener: m.Origin.PID, user: m.Origin.UID, request: m.Origin.Unique}
	if m.Flags.Write {
		if err := p.prepareWriter(m, n, h, &entry); err != nil {
			return nil, err
		}
	}
	p.planner.NoteOpen(n.ID, n.entry(), n.IsDir(), m.Origin.PID)
	return p.addHandle(h, n, entry)
}

// prepareWriter moves the entry to where a write to it is stored.
func (p *Projection) prepareWriter(m *messages.Open, n *node, h *handle, entry *layout.Entry) error {
	target, err := layout.WriteTarget(p.cache, entry.Location)
	if handlers, ok := p.Backend.(fabric.Handlers); ok && err == nil && target.Role == layout.Handler {
		err = handlers.HandlerRefusal() // a shell would not see it at close
	}
	// The commit will need these, and the store may be slow by then.
	for _, name := range [...]fabric.CellName{fabric.Source, fabric.Labels} {
		if err == nil {
			_, err = p.cache.Cell(target.Sibling(name))
		}
	}
	if err != nil {
		return err
	} else if p.cfg.CFC.Mode.Checks() && h.ID == 0 {
		return p.askPermit(m, n)
	}
	entry.Location = target
	if target.Role == layout.Handler { // whatever the flags, each document follows the last
		h.Flags = messages.OpenFlags{Write: true, Append: true, Sync: m.Flags.Sync, Truncate: m.Flags.Truncate}
	}
	if creator := n.creator(*entry); creator != nil {
		h.created, h.Replaced = true, creator.Replaced
	}
	return nil
}

// askPermit sends an open for writing to CFC writeback, with the ID that its handle is to have.
func (p *Projection) askPermit(m *messages.Open, n *node) error {
	claim, err := p.planner.ClaimFile(cfc.Write, n)
	if err != nil {
		return err
	}
	return p.Pass(messages.Writeback, &messages.Permit{Open: m, Need: messages.Need{Claims: []cfc.Claim{claim}}, Handle: p.NewHandleID()})
}

// creator returns the handle that made the file, if that only reads, and nothing
// has been written since. A proxy creates a file so, and opens it again to write.
func (n *node) creator(e layout.Entry) *handle {
	for _, h := range n.Handles {
		if h.created && !h.Flags.Write && h.last.ModTime.Equal(e.ModTime) && h.saved.Equal(e.ModTime) {
			return h
		}
	}
	return nil
}

// addHandle changes nothing if it fails.
func (p *Projection) addHandle(h *handle, n *node, entry layout.Entry) (messages.Opened, error) {
	h.At, h.opened, h.process = entry.Location, p.Now(), p.Process
	if entry.Cell != "" {
		cell, err := p.cache.Cell(entry.Ref())
		if err != nil {
			return messages.Opened{}, err
		}
		h.Version = cell.Version
	}
	if entry.Kind == layout.File {
		h.last = entry
	} else if n.IsDir() {
		p.planner.Views.CountListing(n.ID, h.opener, +1)
	}
	opened := p.AddHandle(h, n)
	p.index(h)
	// If a process died before it answered this open, the kernel never had that one's handle.
	if i := slices.IndexFunc(n.Handles, func(o *handle) bool { return o.request == h.request && o.process != h.process }); i >= 0 && h.request != 0 {
		p.Close(n.Handles[i])
	}
	p.announce(h)
	return opened, nil
}

// announce tells the handle actor of a writer, once in each incarnation.
func (p *Projection) announce(h *handle) {
	if h.Flags.Write && !h.announced && !h.Released {
		h.attached, h.announced = true, true
		p.Send(messages.Handles, &messages.Attach{File: p.describe(h), Opened: h.opened, Size: h.last.Content.Size()})
	}
}

// Close implements vfs.Tree.
func (p *Projection) Close(h *handle) {
	if p.Handles[h.ID] != h {
		return
	}
	if call := h.Node; call.IsDir() {
		p.planner.Views.CountListing(call.ID, h.opener, -1)
	} else if call.step.Role == layout.CallResult {
		// The names spell one call's arguments, and are not worth keeping.
		for call.parent.parent.step.Role == layout.CallDir {
			call = call.parent
		}
		p.invalidateEntry(call)
	}
	if h.attached {
		p.Send(messages.Handles, &messages.Detach{Handle: h.ID})
	}
	if h.Flags.Write && p.cfg.CFC.Mode.Checks() {
		p.Send(messages.Writeback, &messages.Detach{Handle: h.ID})
	}
	p.unindex(h)
	p.RemoveHandle(h)
}

func (p *Projection) describe(h *handle) messages.OpenFile {
	file := messages.OpenFile{Handle: h.ID, Node: h.Node.ID, Opener: h.opener, Flags: h.Flags, Created: h.created}
	if h.Flags.Write {
		file.Path, file.Format, file.Shard = h.path(), layout.FormatOf(p.cache, h.At), p.Shard(h.At.Space)
	}
	return file
}

// path returns where the handle points now, from the mount's root.
func (h *handle) path() string {
	const pieceDepth = 3
	if !h.At.Role.InCell() || h.Node.Location().Cell != h.At.Cell {
		return h.Node.path()
	}
	names := h.Node.Names()
	path := strings.Join(names[:min(len(names), pieceDepth)], "/") + "/" + layout.PathInPiece(h.At.Cell, h.At.Path)
	if h.At.Role == layout.View {
		path += ".json"
	}
	return path
}

// release keeps a writer, and holds up the requests for its file, until the handle actor has answered.
func (p *Projection) release(m *messages.Release, h *handle) error {
	if !h.Flags.Write {
		p.Close(h)
		return nil
	}
	h.Released = true
	p.SaveHandle(h)
	p.barriers.raise(&barrier{handle: h, slot: m.Slot, final: true, strict: p.cfg.Ack != messages.AckLocal}, p.Slots.Deadlines.Cached)
	return p.Pass(messages.Handles, m)
}

// lock names the file for the lock actor. The handle actor passes it on once the file's bytes are committed.
func (p *Projection) lock(m *messages.LockFile, n *node) error {
	if h := p.Handles[m.Handle]; h != nil && (m.Action == messages.LockTry || m.Action == messages.LockWait) {
		p.setServed(h, 0) // the handle actor lets go of that revision
	}
	if at := n.Location(); at.Piece != "" {
		// Every mount has a value at the same path, whatever its names for the piece and for elements.
		digest := sha256.Sum256(fmt.Appendf(nil, "%d %s %s", at.Role, at.Cell, at.Path.Pointer()))
		m.Key = messages.NewLockKey(at.Space, fmt.Sprintf("pieces/%s/%x", at.Piece, digest[:16]))
	}
	return p.Pass(messages.Handles, m)
}

func (p *Projection) locksLost(m *messages.LocksLost) {
	if n := p.Nodes[m.Node]; n != nil {
		p.SetFence(n, 0)
	}
	p.Send(messages.Handles, m)
}
