package messages

// Op names an operation in logs, metrics and .errors.
type Op uint8

// The operations. Those from OpOpenWrite on are part of a mutation.
const (
	OpLookup Op = iota
	OpGetattr
	OpAccess
	OpReadlink
	OpXattr
	OpStatfs
	OpOpen
	OpRead
	OpReaddir
	OpSeek
	OpRelease
	OpSync
	OpLock
	OpOpenWrite
	OpWrite
	OpFlush
	OpFsync
	OpLateFlush // a commit at release, or for sync
	OpIdleFlush
	OpSetattr
	OpSetxattr
	OpCreate
	OpMkdir
	OpSymlink
	OpUnlink
	OpRmdir
	OpRename
	OpLink
	OpMknod
	OpAllocate
	OpKeep // of a file that is open and has no name
	OpPut
	// OpCount is the number of operations.
	OpCount
)

func (op Op) String() string {
	return [OpCount]string{
		"lookup", "getattr", "access", "readlink", "xattr", "statfs", "open", "read", "readdir", "seek", "release", "sync", "lock",
		"open-write", "write", "flush", "fsync", "late-flush", "idle-flush", "setattr", "setxattr",
		"create", "mkdir", "symlink", "unlink", "rmdir", "rename", "link", "mknod", "fallocate", "keep", "put",
	}[op]
}

// Mutates reports whether the operation is part of a mutation.
func (op Op) Mutates() bool { return op >= OpOpenWrite }
