package adapter

import (
	"bytes"
	"encoding/binary"
	"strings"
	"syscall"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
)

// decodeWrite tells the handle actor of a failure before the caller hears of it,
// so that nothing is committed around the gap.
func decodeWrite(c call, k *fuse.WriteRequest) messages.Message {
	m := &messages.Write{On: on(k.Handle), Offset: offset(k.Offset), Data: bytes.Clone(k.Data)}
	m.Append = k.FileFlags&fuse.OpenAppend != 0 && k.Flags&fuse.WriteCache == 0 && c.sizes.appends(nodeOf(k), m.Offset)
	m.Demote = k.Flags&fuse.WriteKillSUIDGID != 0
	m.Sync = k.FileFlags&unix.O_DSYNC != 0 && k.Flags&fuse.WriteCache == 0
	m.Slot = c.Slots.Open(c.op, c.origin(), func(reply messages.Reply, err error) {
		if err != nil {
			c.Actors.Post(messages.Receiver(m), &messages.WriteRefused{Handle: m.Handle, Err: err})
		}
		c.respond(k, reply, err)
	})
	return m
}

func decodeFlush(c call, k *fuse.FlushRequest) messages.Message {
	return &messages.Flush{Slot: c.slot(), On: on(k.Handle), Node: nodeOf(k), Owner: uint64(k.LockOwner)}
}

func decodeFsync(c call, k *fuse.FsyncRequest) messages.Message {
	if k.Node == fuse.RootID {
		c.op = messages.OpSync
		return &messages.Sync{Slot: c.slot(), Checkpoint: true}
	}
	return &messages.Flush{Slot: c.slot(), On: on(k.Handle)}
}

func decodeFallocate(c call, k *fuse.FAllocateRequest) messages.Message {
	if !c.isPosix() {
		return c.refuse(syscall.ENOTSUP)
	}
	m := allocation(k)
	m.Slot = c.slot()
	return m
}

func decodeSetattr(c call, k *fuse.SetattrRequest) messages.Message {
	switch size := offset(int64(k.Size)); {
	case c.isPosix():
		return &messages.ChangeFile{Slot: c.slot(), At: c.at(), Change: fileChange(k), Opened: k.Valid.Handle(), Touch: touches(k.Valid)}
	case !k.Valid.Size():
		return cellSetattr(c, k)
	case k.Valid.Handle():
		return &messages.Resize{Slot: c.slot(), On: on(k.Handle), Size: size}
	default:
		return &messages.Truncate{Slot: c.slot(), At: c.at(), Size: size}
	}
}

func decodeSetxattr(c call, k *fuse.SetxattrRequest) messages.Message {
	return c.setxattr(&messages.Setxattr{
		Name: k.Name, Value: bytes.Clone(k.Xattr), OnlyNew: k.Flags&unix.XATTR_CREATE != 0, OnlyExisting: k.Flags&unix.XATTR_REPLACE != 0,
		DropSetGID: c.longSetxattr && k.SetxattrFlags&fuse.SetxattrACLKillSGID != 0,
	})
}

func decodeRemovexattr(c call, k *fuse.RemovexattrRequest) messages.Message {
	return c.setxattr(&messages.Setxattr{Name: k.Name, Remove: true})
}

func (c call) setxattr(m *messages.Setxattr) messages.Message {
	_, _, isLabel := cfc.SplitName(m.Name)
	if !isLabel && (!c.isPosix() || !isStored(m.Name)) {
		return c.refuse(syscall.ENOTSUP)
	}
	m.At, m.Slot = c.at(), c.slot()
	return m
}

func decodeCreate(c call, k *fuse.CreateRequest) messages.Message {
	if c.isPosix() {
		return &messages.MakeFile{Slot: c.slot(), Name: c.name(k.Name), Mode: unixMode(k.Mode), Umask: uint32(k.Umask), Open: new(openFlags(k.Flags))}
	}
	return &messages.Create{Slot: c.slot(), Name: c.name(k.Name), Flags: openFlags(k.Flags)}
}

// decodeTmpfile reads a struct fuse_create_in.
func decodeTmpfile(c call, k *fuse.UnrecognizedRequest) messages.Message {
	if !c.isPosix() {
		return c.refuse(syscall.ENOTSUP)
	}
	order, body := binary.NativeEndian, bodyOf(k)
	m := &messages.MakeFile{Name: c.name(""), Mode: order.Uint32(body[4:]), Umask: order.Uint32(body[8:])}
	m.Open = new(openFlags(fuse.OpenFlags(order.Uint32(body))))
	m.Slot = c.slot()
	return m
}

func decodeMkdir(c call, k *fuse.MkdirRequest) messages.Message {
	if c.isPosix() {
		return &messages.MakeFile{Slot: c.slot(), Name: c.name(k.Name), Mode: unixMode(k.Mode), Umask: uint32(k.Umask)}
	}
	return &messages.Mkdir{Slot: c.slot(), Name: c.name(k.Name)}
}

func decodeSymlink(c call, k *fuse.SymlinkRequest) messages.Message {
	if c.isPosix() {
		return &messages.MakeFile{Slot: c.slot(), Name: c.name(k.NewName), Mode: unix.S_IFLNK | 0o777, Text: k.Target}
	}
	return &messages.Symlink{Slot: c.slot(), Name: c.name(k.NewName), Text: k.Target}
}

func decodeMknod(c call, k *fuse.MknodRequest) messages.Message {
	if !c.isPosix() {
		return c.refuse(syscall.EPERM) // as on any filesystem without them
	}
	return &messages.MakeFile{Slot: c.slot(), Name: c.name(k.Name), Mode: unixMode(k.Mode), Umask: uint32(k.Umask), Device: k.Rdev}
}

func decodeLink(c call, k *fuse.LinkRequest) messages.Message {
	switch node := messages.NodeID(k.OldNode); {
	case node.Tree() != nodeOf(k).Tree():
		return c.refuse(syscall.EXDEV)
	case !c.isPosix():
		return c.refuse(syscall.EPERM)
	default:
		return &messages.Link{Slot: c.slot(), Name: c.name(k.NewName), Node: node}
	}
}

func decodeRemove(c call, k *fuse.RemoveRequest) messages.Message {
	return &messages.Remove{Slot: c.slot(), Name: c.name(k.Name), Dir: k.Dir}
}

func decodeRename(c call, k *fuse.RenameRequest) messages.Message {
	return c.rename(k.OldName, messages.Name{Parent: messages.NodeID(k.NewDir), Name: k.NewName}, 0)
}

// decodeRename2 reads a struct fuse_rename2_in, and the two names behind it.
func decodeRename2(c call, k *fuse.UnrecognizedRequest) messages.Message {
	order, body := binary.NativeEndian, bodyOf(k)
	names := strings.Split(string(body[16:]), "\x00")
	return c.rename(names[0], messages.Name{Parent: messages.NodeID(order.Uint64(body)), Name: names[1]}, order.Uint32(body[8:]))
}

// rename takes flags only among ordinary files. Programs that are refused them do without.
func (c call) rename(from string, to messages.Name, flags uint32) messages.Message {
	switch {
	case flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE|unix.RENAME_WHITEOUT) != 0:
		return c.refuse(syscall.EINVAL)
	case to.Parent.Tree() != nodeOf(c.request).Tree():
		return c.refuse(syscall.EXDEV)
	case flags != 0 && !c.isPosix():
		return c.refuse(syscall.EINVAL)
	}
	return &messages.Rename{
		Slot: c.slot(), From: c.name(from), To: to,
		NoReplace: flags&unix.RENAME_NOREPLACE != 0, Exchange: flags&unix.RENAME_EXCHANGE != 0, Whiteout: flags&unix.RENAME_WHITEOUT != 0,
	}
}
