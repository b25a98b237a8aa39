package files

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// writeRefusal returns why a file cannot be changed now, or nil.
func (a *Actor) writeRefusal(n *node) error {
	if slices.Contains(a.cfg.Lower, n.space) {
		return fmt.Errorf("%w: this is below a workspace's overlay; bind the mount recursively, as with --rbind", messages.ErrReadOnly)
	} else if !a.ReadOnly && a.cfg.CFC.Enforces() {
		return fmt.Errorf("%w: files/ has no labels, so an enforcing mount cannot change it", cfc.ErrNoIntent)
	}
	return a.WriteRefusal(n.space)
}

// permit checks the bits of a mode or an ACL. A refusal is the program's own
// business, so it does not count as a lost write.
func (a *Actor) permit(caller messages.Origin, n *node, wanted uint32) error {
	switch {
	case a.Allows(caller, n.inode, wanted):
		return nil
	case !a.Owns(caller, n.inode) && !a.Users.Has(n.inode.UID):
		const hint = "%w by the file's mode: it shows as yours, but belongs to user %d, who has no ID in this namespace"
		return messages.Weighted(fmt.Errorf(hint, layout.ErrDenied, n.inode.UID), messages.Provisional)
	}
	return messages.Weighted(fmt.Errorf("%w by the file's mode", layout.ErrDenied), messages.Provisional)
}

func errNotOwner() error { return messages.Weighted(fabric.ErrNotPermitted, messages.Provisional) }

func (a *Actor) permitChange(m *messages.ChangeFile, n *node) error {
	c, caller := m.Change, m.Origin
	setsTimes := c.Size == nil && (c.Accessed != nil || c.Modified != nil)
	ownersOnly := c.Mode != nil || c.UID != nil || c.GID != nil || setsTimes && !m.Touch
	switch {
	case a.Exempt(caller, n.inode):
	case ownersOnly && !a.Owns(caller, n.inode), c.UID != nil && *c.UID != caller.UID, c.GID != nil && *c.GID != n.inode.GID && !a.InGroup(caller, *c.GID):
		return errNotOwner()
	case c.Size != nil && !m.Opened, setsTimes && !a.Owns(caller, n.inode):
		return a.permit(caller, n, unix.W_OK)
	}
	return nil
}

// permittedChange returns a change with the set-ID bits that its caller may leave.
func (a *Actor) permittedChange(m *messages.ChangeFile, n *node) fabric.ChangeFile {
	change, caller := m.Change, m.Origin
	if change.Mode != nil && a.dropsSetGID(caller, n, *cmp.Or(change.GID, &n.inode.GID)) {
		change.Mode = new(*change.Mode &^ unix.S_ISGID)
	}
	if a.GroupWrites && change.Mode != nil && change.GID == nil && n.inode.GID != a.Group {
		change.GID = new(a.Group) // or the mode would not show as it is set
	}
	change.Ino = n.ino
	return change
}

func (a *Actor) dropsSetGID(caller messages.Origin, n *node, gid uint32) bool {
	return !a.Exempt(caller, n.inode) && !a.InGroup(caller, gid)
}

// keepsSetID is for fallocate, which unlike a write does not say whether its caller has the right.
func (a *Actor) keepsSetID(caller messages.Origin) bool {
	return caller.UID == 0 && procfs.HasCapability(a.Proc, caller.PID, unix.CAP_FSETID)
}

func (a *Actor) permitXattr(m *messages.Setxattr, n *node) error {
	isACL := m.Name == posixacl.Access || m.Name == posixacl.Default
	isSticky := n.inode.IsDir() && n.inode.Mode&unix.S_ISVTX != 0
	switch {
	case a.Exempt(m.Origin, n.inode), m.Name == fabric.CapabilityXattr: // the kernel checks who sets that, and removes it for a writer
		return nil
	case (isACL || isSticky) && !a.Owns(m.Origin, n.inode):
		return errNotOwner()
	case isACL:
		return nil
	}
	return a.permit(m.Origin, n, unix.W_OK)
}

// remover returns the user whom the store is to hold to the sticky bit, unless the kernel has done that.
func (a *Actor) remover(caller messages.Origin, names ...messages.Name) *uint32 {
	checked := func(n *node) bool { return n == nil || n.inode == nil || a.Exempt(caller, n.inode) }
	for _, name := range names {
		if !checked(a.Nodes[name.Parent]) || !checked(a.names[name]) {
			return &caller.UID
		}
	}
	return nil
}

// permitMove is for a file that gets another parent. A directory's ".." changes with that.
func (a *Actor) permitMove(m messages.Request, n *node) error {
	if n == nil {
		return nil
	} else if err := a.needInode(m, n); err != nil || !n.inode.IsDir() {
		return err
	}
	return a.permit(m.Token().Origin, n, unix.W_OK)
}

func (a *Actor) access(m *messages.Access, n *node) error {
	switch {
	case m.Write && a.writeRefusal(n) != nil:
		return a.writeRefusal(n)
	case m.Execute && !n.inode.IsDir() && n.inode.Mode&0o111 == 0:
		return layout.ErrDenied
	}
	return a.permit(m.Origin, n, vfs.Wants(m.Read, m.Write, m.Execute))
}
