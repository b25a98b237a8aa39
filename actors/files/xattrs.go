package files

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/messages"
)

// editsDrop reports whether the commit of the file's edits will remove an attribute.
func (n *node) editsDrop(name string) bool { return n.log != nil && name == fabric.CapabilityXattr }

func (a *Actor) getxattr(m *messages.Getxattr, n *node) (messages.Reply, error) {
	switch value, exists := n.inode.Xattr(m.Name); {
	case !exists || n.editsDrop(m.Name):
		return nil, fabric.ErrNoAttribute
	case m.Name == posixacl.Access:
		return messages.Data(vfs.ACL(n.inode).Encode()), nil
	case m.Name == posixacl.Default || m.Name == fabric.CapabilityXattr:
		return messages.Data(value), nil
	default:
		return messages.Data(value), a.permit(m.Origin, n, unix.R_OK)
	}
}

func listxattr(n *node) (names messages.Data) {
	for _, x := range n.inode.Xattrs {
		if !n.editsDrop(x.Name) {
			names = append(append(names, x.Name...), 0)
		}
	}
	return names
}

func (a *Actor) setxattr(m *messages.Setxattr, n *node) error {
	if _, _, label := cfc.SplitName(m.Name); label {
		return messages.Weighted(fmt.Errorf("%w: files/ has no labels", messages.ErrUnsupported), messages.Quiet)
	}
	op := fabric.SetXattr{
		Ino: n.ino, Xattr: fabric.Xattr{Name: m.Name, Value: string(m.Value)}, Remove: m.Remove, OnlyNew: m.OnlyNew, OnlyExisting: m.OnlyExisting,
		DropSetGID: m.DropSetGID || a.dropsSetGID(m.Origin, n, n.inode.GID),
	}
	return a.changeFile(m, n, op, a.permitXattr(m, n))
}
