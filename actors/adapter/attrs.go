package adapter

import (
	"encoding/binary"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// Attributes are encoded here, since the library drops the sticky bit and garbles
// times outside 1970 to 2262.

const (
	// cacheSeconds is how many seconds the kernel keeps a name or attributes unless
	// told to drop them.
	cacheSeconds = 3600
	// lastingSeconds is for the names of a space and its files/, which never go. If the
	// lookup of one that has expired were to fail, the kernel would unmount an overlay on it.
	lastingSeconds = 1 << 31
	// The sizes of read and write that programs are advised to use.
	cellIOSize = 64 << 10
	fileIOSize = 128 << 10
)

// wire is the body of a reply.
type wire []byte

func (w wire) wide(fields ...uint64) wire {
	for _, field := range fields {
		w = binary.NativeEndian.AppendUint64(w, field)
	}
	return w
}

func (w wire) narrow(fields ...uint32) wire {
	for _, field := range fields {
		w = binary.NativeEndian.AppendUint32(w, field)
	}
	return w
}

func lifetime(volatile bool) uint64 {
	if volatile {
		return 0
	}
	return cacheSeconds
}

const replyRoom = 144

// attrOut is a struct fuse_attr_out.
func (r *Reader) attrOut(a messages.Attr) wire {
	return r.appendAttr(make(wire, 0, replyRoom).wide(lifetime(a.Volatile)).narrow(0, 0), a)
}

// entryOut is a struct fuse_entry_out.
func (r *Reader) entryOut(e messages.Entry) wire {
	name := lifetime(e.Volatile)
	if e.Attr.Mode.IsDir() && !e.Volatile && (e.Location.Role == layout.SpaceDir || e.Attr.Inode == messages.FileTree.TopInode(e.Location.Space)) {
		name = lastingSeconds
	}
	return r.appendAttr(make(wire, 0, replyRoom).wide(uint64(e.Node), 0, name, lifetime(e.Attr.Volatile)).narrow(0, 0), e.Attr)
}

// shown gives the mount's user a file whose owner has no ID here. The kernel would
// let nobody write or remove it, and the files actor still goes by its true owner.
func (r *Reader) shown(a messages.Attr) (p messages.Posix, ioSize uint32) {
	p, ioSize = cellPosix(a), cellIOSize
	if a.Posix != nil {
		p, ioSize = *a.Posix, fileIOSize
	}
	if p.UID == fabric.NoOwner || !r.users.Has(p.UID) {
		p.UID = r.UID
	}
	if r.GroupWrites && p.GID != r.GID {
		p.GID = r.GID
		if a.Posix != nil {
			p.Mode = fabric.SharedWithGroup(p.Mode)
		} else {
			p.Mode |= p.Mode & unix.S_IRWXU >> 3
		}
	}
	if p.GID == fabric.NoOwner || !r.groups.Has(p.GID) {
		p.GID = r.GID
	}
	return p, ioSize
}

func blocks(p messages.Posix) uint64 { return uint64(p.Stored+511) / 512 }

func seconds(t time.Time) uint64 {
	if t.IsZero() {
		return 0
	}
	return uint64(t.Unix())
}

func (r *Reader) appendAttr(w wire, a messages.Attr) wire {
	p, ioSize := r.shown(a)
	times := [...]time.Time{p.Accessed, a.ModTime, p.Changed}
	w = w.wide(a.Inode, uint64(a.Size), blocks(p))
	for _, t := range times {
		w = w.wide(seconds(t))
	}
	for _, t := range times {
		w = w.narrow(uint32(t.Nanosecond()))
	}
	return w.narrow(p.Mode, p.Links, p.UID, p.GID, p.Device, ioSize, 0)
}

// cellPosix gives even a directory one link: find then makes no guess at its subdirectories.
func cellPosix(a messages.Attr) messages.Posix {
	kind := uint32(unix.S_IFREG)
	if a.Mode.IsDir() {
		kind = unix.S_IFDIR
	} else if a.Mode&fs.ModeSymlink != 0 {
		kind = unix.S_IFLNK
	}
	return messages.Posix{
		Mode: kind | uint32(a.Mode.Perm()), Links: 1, UID: fabric.NoOwner, GID: fabric.NoOwner,
		Stored: int64(a.Size), Accessed: a.ModTime, Changed: a.ModTime,
	}
}
