package files

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// writeRefusal returns why a file cannot be changed now, or nil.
func (a *Actor) writeRefusal(n *node) error {
	if !a.ReadOnly && a.cfg.CFC.Enforces() {
		return fmt.Errorf("%w: files/ has no labels, so an enforcing mount cannot change it", cfc.ErrNoIntent)
	}
	return a.WriteRefusal(n.space)
}

// exempt reports whether the caller needs no check here. The kernel cannot check for an owner that it is not shown.
func (a *Actor) exempt(caller messages.Origin, n *node) bool {
	shown := func(ids procfs.IDs, id uint32) bool { return id == fabric.NoOwner || ids.Has(id) }
	return caller.UID == 0 || a.cfg.KernelChecks && shown(a.users, n.inode.UID) && shown(a.groups, n.inode.GID)
}

func (a *Actor) owns(caller messages.Origin, n *node) bool {
	return n.inode.UID == caller.UID || n.inode.UID == fabric.NoOwner && caller.UID == a.Owner
}

func (a *Actor) inGroup(caller messages.Origin, gid uint32) bool {
	if gid == fabric.NoOwner {
		gid = a.cfg.Group
	}
	return gid == caller.GID || caller.UID == a.Owner && a.groups.Has(gid) && slices.Contains(a.cfg.Groups, int(gid))
}

// permit checks the bits of a mode or an ACL. A refusal is the program's own
// business, so it does not count as a lost write.
func (a *Actor) permit(caller messages.Origin, n *node, wanted uint32) error {
	switch {
	case a.exempt(caller, n) || a.grants(caller, n, wanted):
		return nil
	case !a.owns(caller, n) && !a.users.Has(n.inode.UID):
		const hint = "%w by the file's mode: it shows as yours, but belongs to user %d, who has no ID in this namespace"
		return messages.Weighted(fmt.Errorf(hint, layout.ErrDenied, n.inode.UID), messages.Provisional)
	}
	return messages.Weighted(fmt.Errorf("%w by the file's mode", layout.ErrDenied), messages.Provisional)
}

func (a *Actor) grants(caller messages.Origin, n *node, wanted uint32) bool {
	inGroup := func(gid uint32) bool { return a.inGroup(caller, gid) }
	granted := n.inode.Mode
	switch acl := n.acl(); {
	case a.owns(caller, n):
		granted >>= 6
	case acl != nil && granted&unix.S_IRWXG != 0: // Linux ignores an ACL whose mask is empty
		return acl.Grants(wanted, caller.UID, n.inode.GID, inGroup)
	case inGroup(n.inode.GID):
		granted >>= 3
	}
	return granted&wanted == wanted
}

func errNotOwner() error { return messages.Weighted(fabric.ErrNotPermitted, messages.Provisional) }

func (a *Actor) permitChange(m *messages.ChangeFile, n *node) error {
	c, caller := m.Change, m.Origin
	setsTimes := c.Size == nil && (c.Accessed != nil || c.Modified != nil)
	ownersOnly := c.Mode != nil || c.UID != nil || c.GID != nil || setsTimes && !m.Touch
	switch {
	case a.exempt(caller, n):
	case ownersOnly && !a.owns(caller, n), c.UID != nil && *c.UID != caller.UID, c.GID != nil && *c.GID != n.inode.GID && !a.inGroup(caller, *c.GID):
		return errNotOwner()
	case c.Size != nil && !m.Opened, setsTimes && !a.owns(caller, n):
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
	change.Ino = n.ino
	return change
}

func (a *Actor) dropsSetGID(caller messages.Origin, n *node, gid uint32) bool {
	return !a.exempt(caller, n) && !a.inGroup(caller, gid)
}

// keepsSetID is for fallocate, which unlike a write does not say whether its caller has the right.
func (a *Actor) keepsSetID(caller messages.Origin) bool {
	return caller.UID == 0 && procfs.HasCapability(a.Proc, caller.PID, unix.CAP_FSETID)
}

func (a *Actor) permitXattr(m *messages.Setxattr, n *node) error {
	isACL := m.Name == posixacl.Access || m.Name == posixacl.Default
	isSticky := n.inode.IsDir() && n.inode.Mode&unix.S_ISVTX != 0
	switch {
	case a.exempt(m.Origin, n), m.Name == fabric.CapabilityXattr: // the kernel checks who sets that, and removes it for a writer
		return nil
	case (isACL || isSticky) && !a.owns(m.Origin, n):
		return errNotOwner()
	case isACL:
		return nil
	}
	return a.permit(m.Origin, n, unix.W_OK)
}

// remover returns the user whom the store is to hold to the sticky bit, unless the kernel has done that.
func (a *Actor) remover(caller messages.Origin, names ...messages.Name) *uint32 {
	checked := func(n *node) bool { return n == nil || n.inode == nil || a.exempt(caller, n) }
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
