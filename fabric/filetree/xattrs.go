package filetree

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/posixacl"
)

func setXattr(n *fabric.Inode, op fabric.SetXattr) error {
	_, exists := n.Xattr(op.Name)
	switch {
	case op.Name == posixacl.Access || op.Name == posixacl.Default:
		return setACL(n, op)
	case !exists && (op.Remove || op.OnlyExisting):
		return fabric.ErrNoAttribute
	case exists && op.OnlyNew:
		return fabric.ErrExists
	case op.Remove:
		dropXattr(n, op.Name)
		return nil
	}
	return putXattr(n, op.Xattr)
}

func putXattr(n *fabric.Inode, added fabric.Xattr) error {
	if i := slices.IndexFunc(n.Xattrs, func(x fabric.Xattr) bool { return x.Name == added.Name }); i >= 0 {
		n.Xattrs[i] = added
	} else {
		n.Xattrs = append(n.Xattrs, added)
	}
	const kernelListLimit = 64 << 10
	names, values := 0, 0
	for _, x := range n.Xattrs {
		names, values = names+len(x.Name)+1, values+len(x.Value)
	}
	if names+values > fabric.MaxXattrs || names > kernelListLimit {
		return fmt.Errorf("%w: a file has room for 128 KiB of attributes", fabric.ErrFull)
	}
	return nil
}

func dropXattr(n *fabric.Inode, name string) {
	n.Xattrs = slices.DeleteFunc(n.Xattrs, func(x fabric.Xattr) bool { return x.Name == name })
}

// setACL does not care whether the file has one, as on a disk.
func setACL(n *fabric.Inode, op fabric.SetXattr) error {
	acl, err := posixacl.Parse(op.Value)
	switch {
	case op.Remove || err == nil && acl == nil:
		dropXattr(n, op.Name)
		return nil
	case err != nil:
		return fmt.Errorf("%w: %w", fabric.ErrInvalid, err)
	case len(op.Value) > posixacl.MaxSize:
		return fmt.Errorf("%w: an ACL has room for 511 entries", fabric.ErrFull)
	case op.Name == posixacl.Default && !n.IsDir():
		return fmt.Errorf("%w: only a directory has a default ACL", fabric.ErrInvalid)
	case op.Name == posixacl.Default:
		return putXattr(n, op.Xattr)
	}
	n.Mode = n.Mode&^0o777 | acl.Mode()
	if op.DropSetGID {
		n.Mode &^= unix.S_ISGID
	}
	if !acl.Extended() {
		dropXattr(n, op.Name)
		return nil
	}
	return putXattr(n, op.Xattr)
}

// inheritACL gives a new file its directory's default ACL, which takes the umask's place.
func inheritACL(n, dir *fabric.Inode, masked uint32) {
	value, _ := dir.Xattr(posixacl.Default)
	acl, _ := posixacl.Parse(value) // it was checked when it was set
	if acl == nil || typeOf(n) == unix.S_IFLNK {
		return
	}
	n.Mode = (n.Mode | masked) & (acl.Mode() | ^uint32(0o777))
	if acl.Extended() {
		n.Xattrs = append(n.Xattrs, fabric.Xattr{Name: posixacl.Access, Value: acl.WithMode(n.Mode).Encode()})
	}
	if n.IsDir() {
		n.Xattrs = append(n.Xattrs, fabric.Xattr{Name: posixacl.Default, Value: value})
	}
}
