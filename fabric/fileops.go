package fabric

import (
	"time"

	"golang.org/x/sys/unix"
)

// FileOp is one operation on a space's files. The store checks it against the
// newest state, so it has no base, and never conflicts.
type FileOp interface{ fileOp() }

// The operations.
type (
	// MakeFile creates a file of any type. Without a name, it makes an orphan.
	MakeFile struct {
		At                     Link
		Mode, UID, GID, Device uint32
		Target                 string
		// Shared makes a name in use ErrRaced, not ErrExists.
		Shared bool
		// Masked is the bits that the umask has taken from Mode. A default ACL gives them back.
		Masked uint32
	}
	// LinkFile gives a file one more name.
	LinkFile struct {
		Ino Ino
		At  Link
	}
	// RemoveFile is unlink or rmdir. Open asks for FileLease at once.
	RemoveFile struct {
		At        Link
		Dir, Open bool
		// By, if set, is a user who may not take others' files out of a sticky directory.
		By *uint32
	}
	// MoveFile is rename. Open is about the file that it replaces.
	MoveFile struct {
		From, To                  Link
		NoReplace, Exchange, Open bool
		// By is as in RemoveFile.
		By *uint32
		// Whiteout leaves the character device 0:0 at From, which UID and GID then own.
		Whiteout bool
		UID, GID uint32
	}
	// ChangeFile sets the attributes that are not nil.
	ChangeFile struct {
		Ino                Ino
		Mode, UID, GID     *uint32
		Size               *int64
		Accessed, Modified *time.Time
		// Demote clears the set-ID bits first.
		Demote bool
	}
	// SetXattr sets or removes an extended attribute.
	SetXattr struct {
		Ino Ino
		Xattr
		Remove, OnlyNew, OnlyExisting bool
		// DropSetGID has an access ACL clear that bit, as chmod does for a caller outside the file's group.
		DropSetGID bool
	}
	// EditFile changes a file's bytes.
	EditFile struct {
		Ino   Ino
		Edits []FileEdit
		// IfContent, if set, drops the edits unless that is still the file's Content.
		IfContent *uint64
		// Then, if set, is applied to the file after the edits. Its Ino is ignored.
		Then *ChangeFile
	}
	// KeepFile says for how long from now an orphan is needed.
	KeepFile struct {
		Ino Ino
		For time.Duration
	}
)

func (MakeFile) fileOp()   {}
func (LinkFile) fileOp()   {}
func (RemoveFile) fileOp() {}
func (MoveFile) fileOp()   {}
func (ChangeFile) fileOp() {}
func (SetXattr) fileOp()   {}
func (EditFile) fileOp()   {}
func (KeepFile) fileOp()   {}

// MakesFile reports whether an operation needs a new inode number.
func MakesFile(op FileOp) bool {
	_, makes := op.(MakeFile)
	move, _ := op.(MoveFile)
	return makes || move.Whiteout
}

// EditKind says what a FileEdit does.
type EditKind uint8

// The kinds of edit.
const (
	// WriteBytes puts Data at Offset.
	WriteBytes EditKind = iota
	// AppendBytes puts Data at the end as of the commit. Offset is where its writer expects that.
	AppendBytes
	// Resize makes Offset the size.
	Resize
	// Extend makes Offset the size, unless that is larger.
	Extend
	// PunchHole zeroes Length bytes from Offset on, and keeps the size.
	PunchHole
	// CopyBytes puts Length bytes of the file From, from FromOffset on, at Offset. They are those
	// of the commit's time, and zeros past that file's end. Whole chunks are shared, and not read.
	CopyBytes
)

// FileEdit is one change to a file's bytes.
type FileEdit struct {
	Kind           EditKind
	Offset, Length int64
	Data           []byte
	// Time becomes the file's modification time.
	Time time.Time
	// Demote clears the set-ID bits.
	Demote bool
	// From is in the same space. FromOffset, like a copy's Offset, is where a chunk begins.
	From       Ino
	FromOffset int64
}

// SizeAfter returns the size that the edit leaves a file of this size.
func (e FileEdit) SizeAfter(size int64) int64 {
	switch e.Kind {
	case Resize:
		return e.Offset
	case PunchHole:
		return size
	case CopyBytes:
		return max(size, e.Offset+e.Length)
	default:
		return max(size, e.Offset+int64(len(e.Data)))
	}
}

// Demoted returns a mode as a write without privilege leaves it.
func Demoted(mode uint32) uint32 {
	if mode&unix.S_IXGRP != 0 {
		mode &^= unix.S_ISGID
	}
	return mode &^ unix.S_ISUID
}

// SharedWithGroup returns a mode with the bits that Kubernetes adds for a pod's fsGroup.
func SharedWithGroup(mode uint32) uint32 {
	if mode&unix.S_IFMT == unix.S_IFDIR {
		mode |= unix.S_ISGID | 0o110
	}
	return mode | 0o660
}
