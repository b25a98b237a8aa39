package vfs

import (
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// Permissions checks callers against the modes and ACLs of files. It never changes, so workers may use it.
type Permissions struct {
	// Users are the IDs that the mount's user namespace has.
	Users  procfs.IDs
	groups procfs.IDs
	cfg    Config
}

// NewPermissions returns those of a mount.
func NewPermissions(proc fs.FS, cfg Config) *Permissions {
	users, groups := procfs.OwnIDs(proc)
	return &Permissions{users, groups, cfg}
}

// Exempt reports whether the caller needs no check here. The kernel cannot check for an owner that it is not shown.
func (p *Permissions) Exempt(caller messages.Origin, n *fabric.Inode) bool {
	shown := func(ids procfs.IDs, id uint32) bool { return id == fabric.NoOwner || ids.Has(id) }
	return caller.UID == 0 || p.cfg.KernelChecks && shown(p.Users, n.UID) && shown(p.groups, n.GID)
}

// Owns reports whether a file is the caller's.
func (p *Permissions) Owns(caller messages.Origin, n *fabric.Inode) bool {
	return n.UID == caller.UID || n.UID == fabric.NoOwner && caller.UID == p.cfg.Owner
}

// InGroup knows the supplementary groups of the mount's user only.
func (p *Permissions) InGroup(caller messages.Origin, gid uint32) bool {
	if gid == fabric.NoOwner {
		gid = p.cfg.Group
	}
	return gid == caller.GID || caller.UID == p.cfg.Owner && p.groups.Has(gid) && slices.Contains(p.cfg.Groups, int(gid))
}

// Allows takes the bits of access(2).
func (p *Permissions) Allows(caller messages.Origin, n *fabric.Inode, wanted uint32) bool {
	if p.Exempt(caller, n) {
		return true
	}
	inGroup := func(gid uint32) bool { return p.InGroup(caller, gid) }
	granted := n.Mode
	switch acl := ACL(n); {
	case p.Owns(caller, n):
		granted >>= 6
	case acl != nil && granted&unix.S_IRWXG != 0: // Linux ignores an ACL whose mask is empty
		return acl.Grants(wanted, caller.UID, n.GID, inGroup)
	case inGroup(n.GID):
		granted >>= 3
	}
	return granted&wanted == wanted
}

// ACL returns a file's access ACL, or nil if its mode says all.
func ACL(n *fabric.Inode) posixacl.ACL {
	value, _ := n.Xattr(posixacl.Access)
	acl, _ := posixacl.Parse(value) // it was checked when it was set
	if !acl.Extended() {
		return nil
	}
	return acl.WithMode(n.Mode)
}

// Wants returns the bits of access(2).
func Wants(read, write, execute bool) (bits uint32) {
	for i, wanted := range [...]bool{execute, write, read} {
		if wanted {
			bits |= 1 << i
		}
	}
	return bits
}
