package adapter

import (
	"io/fs"
	"strings"
	"time"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/posixacl"
	"github.com/fabricfs/fabricfs/messages"
)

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
func allocation(k *fuse.FAllocateRequest) *messages.Allocate {
	m := &messages.Allocate{On: on(k.Handle)}
	offset, length, now := int64(k.Offset), int64(k.Length), time.Now()
	if k.Mode&unix.FALLOC_FL_PUNCH_HOLE == 0 {
		m.Offset, m.Length = offset, length
	}
	if k.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		m.Edits = append(m.Edits, fabric.FileEdit{Kind: fabric.PunchHole, Offset: offset, Length: length, Time: now})
	}
	end := offset + length
	if k.Mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
		end = 0 // the file still counts as changed
	}
	m.Edits = append(m.Edits, fabric.FileEdit{Kind: fabric.Extend, Offset: end, Time: now})
	return m
}

// touches reports whether a setattr's times are all the present.
func touches(v fuse.SetattrValid) bool { return v.AtimeNow() && v.MtimeNow() }

// isStored reports whether ordinary files can have an extended attribute.
func isStored(name string) bool {
	return strings.HasPrefix(name, "user.") || name == posixacl.Access || name == posixacl.Default || name == fabric.CapabilityXattr
}

func cellSetattr(c call, k *fuse.SetattrRequest) *messages.Setattr {
	const ctime, killPrivileges fuse.SetattrValid = 1 << 10, 1 << 11
	m, rest := &messages.Setattr{At: c.at()}, k.Valid&^(fuse.SetattrHandle|fuse.SetattrLockOwner)
	for _, field := range [...]struct {
		name string
		bits fuse.SetattrValid
	}{
		{"mode", fuse.SetattrMode | killPrivileges}, {"uid", fuse.SetattrUid}, {"gid", fuse.SetattrGid},
		{"mtime", fuse.SetattrAtime | fuse.SetattrMtime | fuse.SetattrAtimeNow | fuse.SetattrMtimeNow}, {"ctime", ctime},
	} {
		if rest&field.bits != 0 {
			m.Fields, rest = append(m.Fields, field.name), rest&^field.bits
		}
	}
	m.Unknown, m.Slot = rest != 0, c.slot()
	return m
}
