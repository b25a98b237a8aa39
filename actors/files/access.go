package files

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// writeRefusal returns why a file cannot be changed now, or nil.
func (a *Actor) writeRefusal(n *node) error {
	if !a.ReadOnly && a.cfg.CFC.Enforces() {
		return fmt.Errorf("%w: files/ has no labels, so an enforcing mount cannot change it", cfc.ErrNoIntent)
	}
	return a.WriteRefusal(n.space)
}

func (a *Actor) exempt(caller messages.Origin) bool { return a.cfg.KernelChecks || caller.UID == 0 }

func owns(caller messages.Origin, n *node) bool {
	return n.inode.UID == caller.UID || n.inode.UID == fabric.NoOwner
}

func (a *Actor) inGroup(caller messages.Origin, gid uint32) bool {
	return gid == caller.GID || slices.Contains(a.cfg.Groups, int(gid))
}

// permit checks a mode's bits. A refusal is the program's own business, so it
// does not count as a lost write.
func (a *Actor) permit(caller messages.Origin, n *node, wanted uint32) error {
	granted := n.inode.Mode
	if owns(caller, n) {
		granted >>= 6
	} else if a.inGroup(caller, n.inode.GID) {
		granted >>= 3
	}
	if a.exempt(caller) || granted&wanted == wanted {
		return nil
	}
	return messages.Weighted(fmt.Errorf("%w by the file's mode", layout.ErrDenied), messages.Provisional)
}

func (a *Actor) permitChange(m *messages.ChangeFile, n *node) error {
	c, caller := m.Change, m.Origin
	ownersOnly := c.Mode != nil || c.UID != nil || c.GID != nil
	switch {
	case a.exempt(caller):
	case ownersOnly && !owns(caller, n), c.UID != nil && *c.UID != caller.UID, c.GID != nil && *c.GID != n.inode.GID && !a.inGroup(caller, *c.GID):
		return messages.Weighted(fabric.ErrNotPermitted, messages.Provisional)
	case c.Size != nil && !m.Opened, c.Size == nil && !owns(caller, n):
		return a.permit(caller, n, unix.W_OK)
	}
	return nil
}

func wants(read, write, execute bool) (bits uint32) {
	for i, wanted := range [...]bool{execute, write, read} {
		if wanted {
			bits |= 1 << i
		}
	}
	return bits
}

func (a *Actor) access(m *messages.Access, n *node) error {
	switch {
	case m.Write && a.writeRefusal(n) != nil:
		return a.writeRefusal(n)
	case m.Execute && !n.inode.IsDir() && n.inode.Mode&0o111 == 0:
		return layout.ErrDenied
	}
	return a.permit(m.Origin, n, wants(m.Read, m.Write, m.Execute))
}
