package adapter

import (
	"bytes"
	"encoding/binary"
	"io/fs"
	"strings"
	"syscall"
	"time"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// decodeForFiles takes the requests that mean more for an ordinary file than for
// a cell. It leaves the others alone, and returns nil.
func (r *Reader) decodeForFiles(request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.CreateRequest:
		return &messages.MakeFile{Slot: r.slot(messages.OpCreate, k), Name: nameIn(k, k.Name), Mode: unixMode(k.Mode), Open: new(openFlags(k.Flags))}
	case *fuse.MkdirRequest:
		return &messages.MakeFile{Slot: r.slot(messages.OpMkdir, k), Name: nameIn(k, k.Name), Mode: unixMode(k.Mode)}
	case *fuse.MknodRequest:
		return &messages.MakeFile{Slot: r.slot(messages.OpMknod, k), Name: nameIn(k, k.Name), Mode: unixMode(k.Mode), Device: k.Rdev}
	case *fuse.SymlinkRequest:
		return &messages.MakeFile{Slot: r.slot(messages.OpSymlink, k), Name: nameIn(k, k.NewName), Mode: unix.S_IFLNK | 0o777, Target: k.Target}
	case *fuse.LinkRequest:
		if node := messages.NodeID(k.OldNode); node.InFiles() {
			return &messages.Link{Slot: r.slot(messages.OpLink, k), Name: nameIn(k, k.NewName), Node: node}
		}
	case *fuse.SetattrRequest:
		return &messages.ChangeFile{Slot: r.slot(messages.OpSetattr, k), Node: nodeOf(k), Change: fileChange(k), Opened: k.Valid.Handle()}
	case *fuse.SetxattrRequest:
		if strings.HasPrefix(k.Name, "user.") {
			m := &messages.Setxattr{Node: nodeOf(k), Name: k.Name, Value: bytes.Clone(k.Xattr)}
			m.Slot, m.OnlyNew, m.OnlyExisting = r.slot(messages.OpSetxattr, k), k.Flags&unix.XATTR_CREATE != 0, k.Flags&unix.XATTR_REPLACE != 0
			return m
		}
	case *fuse.RemovexattrRequest:
		if strings.HasPrefix(k.Name, "user.") {
			return &messages.Setxattr{Slot: r.slot(messages.OpSetxattr, k), Node: nodeOf(k), Name: k.Name, Remove: true}
		}
	case *fuse.FAllocateRequest:
		return &messages.Allocate{Slot: r.slot(messages.OpAllocate, k), On: on(k.Handle), Edits: allocation(k)}
	}
	return nil
}

func unixMode(mode fs.FileMode) uint32 {
	bits := uint32(unix.S_IFREG)
	switch mode.Type() {
	case fs.ModeDir:
		bits = unix.S_IFDIR
	case fs.ModeNamedPipe:
		bits = unix.S_IFIFO
	case fs.ModeSocket:
		bits = unix.S_IFSOCK
	case fs.ModeDevice:
		bits = unix.S_IFBLK
	case fs.ModeDevice | fs.ModeCharDevice:
		bits = unix.S_IFCHR
	}
	for i, special := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if mode&special != 0 {
			bits |= unix.S_ISVTX << i
		}
	}
	return bits | uint32(mode.Perm())
}

func given[Field any](valid bool, field Field) *Field {
	if !valid {
		return nil
	}
	return &field
}

// fileChange takes the times as they come: the kernel fills in "now" itself.
func fileChange(k *fuse.SetattrRequest) fabric.ChangeFile {
	v := k.Valid
	return fabric.ChangeFile{
		Mode: given(v.Mode(), unixMode(k.Mode)), UID: given(v.Uid(), k.Uid), GID: given(v.Gid(), k.Gid), Size: given(v.Size(), int64(k.Size)),
		Accessed: given(v.Atime(), k.Atime), Modified: given(v.Mtime(), k.Mtime), Demote: v.SetattrKillSUIDGID(),
	}
}

// allocation reserves nothing, since a chunk's space is taken when it is written.
func allocation(k *fuse.FAllocateRequest) (edits []fabric.FileEdit) {
	now := time.Now()
	if k.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		edits = append(edits, fabric.FileEdit{Kind: fabric.PunchHole, Offset: int64(k.Offset), Length: int64(k.Length), Time: now})
	}
	if k.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		edits = append(edits, fabric.FileEdit{Kind: fabric.Extend, Offset: int64(k.Offset + k.Length), Time: now})
	}
	return edits
}

// The requests that the library does not know, from the kernel's fuse.h.
const (
	opRename2 = 45
	opLseek   = 46
	opTmpfile = 51
)

// decodeRaw answers ENOSYS only for a kind of request that nothing here takes,
// since the kernel then never sends it again.
func (r *Reader) decodeRaw(k *fuse.UnrecognizedRequest) messages.Message {
	order, inFiles := binary.NativeEndian, nodeOf(k).InFiles()
	switch body := bodyOf(k); {
	case k.Opcode == opRename2 && order.Uint32(body[8:])&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0:
		k.RespondError(syscall.EINVAL)
	case k.Opcode == opRename2:
		flags, names := order.Uint32(body[8:]), strings.Split(string(body[16:]), "\x00")
		return r.rename(k, messages.Rename{
			From: nameIn(k, names[0]), To: messages.Name{Parent: messages.NodeID(order.Uint64(body)), Name: names[1]},
			NoReplace: flags&unix.RENAME_NOREPLACE != 0, Exchange: flags&unix.RENAME_EXCHANGE != 0,
		})
	case k.Opcode == opLseek:
		m := &messages.Seek{On: on(fuse.HandleID(order.Uint64(body))), Offset: int64(order.Uint64(body[8:])), Hole: order.Uint32(body[16:]) == unix.SEEK_HOLE}
		m.Slot = r.slot(messages.OpSeek, k)
		return m
	case k.Opcode == opTmpfile && inFiles:
		m := &messages.MakeFile{Name: nameIn(k, ""), Mode: order.Uint32(body[4:]), Open: new(openFlags(fuse.OpenFlags(order.Uint32(body))))}
		m.Slot = r.slot(messages.OpCreate, k)
		return m
	case k.Opcode == opTmpfile:
		k.RespondError(syscall.ENOTSUP)
	default:
		k.RespondError(syscall.ENOSYS)
	}
	return nil
}
