package vfs

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/messages"
)

// Source is the content of a read-only tree.
//
// K is the source's own name for a file. It is kept in the ledger, so it may have
// only what a ledger.Record may. The methods run on workers, several at once, and
// may block until their context ends. A file that is not there is fabric.ErrNotFound.
type Source[K comparable] interface {
	// Top returns the top directory. The space is empty unless the tree is in each space.
	Top(space string) K
	Stat(ctx context.Context, file K) (Info, error)
	// Lookup need not check that the name exists, since Stat is called next.
	Lookup(ctx context.Context, dir K, name string) (K, error)
	// List calls add for the entries whose position is above after, in rising order, until that reports false.
	List(ctx context.Context, dir K, after int, add func(Child) bool) error
	// Read fills a slice with bytes of a file, or of a symlink's target. It is asked only for bytes within the size.
	Read(ctx context.Context, file K, into []byte, offset int64) error
}

// Annotated is the optional ability of a Source to give extended attributes to the files that have no Inode.
type Annotated[K comparable] interface {
	XattrNames(ctx context.Context, file K) ([]string, error)
	// Xattr is asked only for one of those names.
	Xattr(ctx context.Context, file K, name string) (string, error)
}

// Info describes a file of a Source.
type Info struct {
	// Mode is as in stat(2), with the type bits.
	Mode     uint32
	Size     int64
	Modified time.Time
	// Volatile is set for a file that may change or go. The kernel keeps all others for an hour.
	Volatile bool
	// Inode, if set, has the file's owner, ACL and extended attributes, and callers are checked against it.
	Inode *fabric.Inode
}

// Child is an entry of a directory.
type Child struct {
	Name string
	Mode uint32
	// Position is at least one, and stays the same while the entry does.
	Position int
}

func kindOf(mode uint32) layout.Kind {
	switch mode & unix.S_IFMT {
	case unix.S_IFDIR:
		return layout.Dir
	case unix.S_IFLNK:
		return layout.Symlink
	}
	return layout.File
}

func childInode(parent uint64, name string, mode uint32) uint64 {
	return layout.Inode(parent, layout.Step{Role: layout.TreeDir, Key: name}, kindOf(mode))
}

func (i Info) attr(inode uint64) messages.Attr {
	posix := &messages.Posix{Mode: i.Mode, Links: 1, UID: fabric.NoOwner, GID: fabric.NoOwner, Stored: i.Size, Accessed: i.Modified, Changed: i.Modified}
	if n := i.Inode; n != nil {
		posix.UID, posix.GID, posix.Device, posix.Stored = n.UID, n.GID, n.Device, n.Stored
	}
	types := [...]fs.FileMode{layout.Dir: fs.ModeDir, layout.File: 0, layout.Symlink: fs.ModeSymlink}
	return messages.Attr{Inode: inode, Mode: types[kindOf(i.Mode)], Size: int(i.Size), ModTime: i.Modified, Volatile: i.Volatile, Posix: posix}
}

// query answers a request from a Source alone.
func (t *ReadOnly[K]) query(ctx context.Context, request messages.Request, file place[K]) (messages.Reply, error) {
	if m, lists := request.(*messages.Readdir); lists {
		page := messages.NewPage(m, file.inode, file.parentInode)
		err := t.source.List(ctx, file.Key, max(m.Offset-messages.Dots, 0), func(c Child) bool {
			return page.Add(messages.DirEntry{Name: c.Name, Inode: childInode(file.inode, c.Name, c.Mode), Type: c.Mode & unix.S_IFMT, Next: messages.Dots + c.Position})
		})
		return page.Entries, err
	}
	info, err := t.source.Stat(ctx, file.Key)
	if err != nil {
		return nil, err
	}
	switch m := request.(type) {
	case *messages.Access:
		return messages.Done{}, t.permit(m, info, Wants(m.Read, m.Write, m.Execute))
	case *messages.Getxattr:
		return t.getxattr(ctx, m, file.Key, info)
	case *messages.Listxattr:
		names, err := t.xattrNames(ctx, file.Key, info)
		if len(names) == 0 {
			return messages.Data(nil), err
		}
		return messages.Data(strings.Join(names, "\x00") + "\x00"), err
	case *messages.Seek:
		return m.InDense(info.Size)
	case *messages.Readlink:
		target := make(messages.Data, info.Size)
		return target, t.source.Read(ctx, file.Key, target, 0)
	case *messages.Read:
		if int64(m.Offset) >= info.Size {
			return messages.Data(nil), nil
		}
		data := t.Slots.Buffers.Get(int(min(int64(m.Size), info.Size-int64(m.Offset))))
		return data, t.source.Read(ctx, file.Key, data, int64(m.Offset))
	}
	return info.attr(file.inode), nil
}

func (t *ReadOnly[K]) permit(m messages.Request, info Info, wanted uint32) error {
	switch {
	case wanted&unix.W_OK != 0:
		return t.Refusal
	case wanted&unix.X_OK != 0 && info.Mode&0o111 == 0 && kindOf(info.Mode) != layout.Dir,
		info.Inode == nil && wanted&unix.R_OK != 0 && info.Mode&0o444 == 0,
		info.Inode != nil && !t.Allows(m.Token().Origin, info.Inode, wanted):
		return layout.ErrDenied
	}
	return nil
}

func (t *ReadOnly[K]) xattrNames(ctx context.Context, file K, info Info) (names []string, err error) {
	if info.Inode != nil {
		for _, x := range info.Inode.Xattrs {
			names = append(names, x.Name)
		}
	} else if source, annotated := t.source.(Annotated[K]); annotated {
		return source.XattrNames(ctx, file)
	}
	return names, nil
}

func (t *ReadOnly[K]) getxattr(ctx context.Context, m *messages.Getxattr, file K, info Info) (messages.Reply, error) {
	names, err := t.xattrNames(ctx, file, info)
	if err != nil || !slices.Contains(names, m.Name) {
		return nil, cmp.Or(err, error(fabric.ErrNoAttribute))
	} else if source, annotated := t.source.(Annotated[K]); annotated && info.Inode == nil {
		value, err := source.Xattr(ctx, file, m.Name)
		return messages.Data(value), err
	}
	switch value, _ := info.Inode.Xattr(m.Name); m.Name {
	case posixacl.Access:
		return messages.Data(ACL(info.Inode).Encode()), nil
	case posixacl.Default, fabric.CapabilityXattr:
		return messages.Data(value), nil
	default:
		return messages.Data(value), t.permit(m, info, unix.R_OK)
	}
}
