package messages

// Op is a kind of request, as logs, metrics and .errors name it.
type Op uint8

// The operations.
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

// opInfo is an operation's row. The failure of one that mutates goes to .errors.
type opInfo struct {
	name     string
	deadline deadlineClass
	mutates  bool
}

func (op Op) info() opInfo {
	return [OpCount]opInfo{
		OpLookup:    {"lookup", cachedClass, false},
		OpGetattr:   {"getattr", cachedClass, false},
		OpAccess:    {"access", cachedClass, false},
		OpReadlink:  {"readlink", cachedClass, false},
		OpXattr:     {"xattr", cachedClass, false},
		OpStatfs:    {"statfs", cachedClass, false},
		OpOpen:      {"open", cachedClass, false},
		OpRead:      {"read", cachedClass, false},
		OpReaddir:   {"readdir", readdirClass, false},
		OpSeek:      {"seek", writeClass, false}, // it commits what is buffered first
		OpRelease:   {"release", releaseClass, false},
		OpSync:      {"sync", fsyncClass, false},
		OpLock:      {"lock", writeClass, false}, // likewise
		OpOpenWrite: {"open-write", lookupClass, true},
		OpWrite:     {"write", writeClass, true},
		OpFlush:     {"flush", writeClass, true},
		OpFsync:     {"fsync", fsyncClass, true},
		OpLateFlush: {"late-flush", writeClass, true},
		OpIdleFlush: {"idle-flush", writeClass, true},
		OpSetattr:   {"setattr", writeClass, true},
		OpSetxattr:  {"setxattr", writeClass, true},
		OpCreate:    {"create", writeClass, true},
		OpMkdir:     {"mkdir", writeClass, true},
		OpSymlink:   {"symlink", writeClass, true},
		OpUnlink:    {"unlink", writeClass, true},
		OpRmdir:     {"rmdir", writeClass, true},
		OpRename:    {"rename", writeClass, true},
		OpLink:      {"link", writeClass, true},
		OpMknod:     {"mknod", writeClass, true},
		OpAllocate:  {"fallocate", writeClass, true},
		OpKeep:      {"keep", writeClass, true},
		OpPut:       {"put", writeClass, true},
	}[op]
}

func (op Op) String() string { return op.info().name }

// Mutates reports whether the operation is part of a mutation.
func (op Op) Mutates() bool { return op.info().mutates }

// Cached reports whether the operation counts as slow past the cached deadline.
func (op Op) Cached() bool { return op.info().deadline == cachedClass }
