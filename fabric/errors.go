package fabric

// Error is a kind of failure. Match it with errors.Is; the wrapping error
// carries the detail. No error in this module quotes a stored value.
type Error string

func (e Error) Error() string { return string(e) }

// Errors of values and patches.
const (
	ErrInvalid    Error = "invalid content"
	ErrIncomplete Error = "incomplete document"
	ErrTooLarge   Error = "too large"
)

// Errors of a Backend. From Commit, each of these, like those above, promises
// that nothing was applied. Any other error leaves the outcome unknown.
const (
	ErrNotFound    Error = "not found"
	ErrExists      Error = "already exists"
	ErrConflict    Error = "changed by another writer"
	ErrFull        Error = "store is full"
	ErrRejected    Error = "store rejected the commit"
	ErrUnavailable Error = "store is unavailable"
	ErrUnsupported Error = "not possible with this store"
)

// Errors of names and files. From Commit, these too promise that nothing was applied.
const (
	ErrIsDir        Error = "is a directory"
	ErrNotDir       Error = "not a directory"
	ErrNotEmpty     Error = "directory not empty"
	ErrStale        Error = "the file was removed or replaced"
	ErrNameTooLong  Error = "name too long"
	ErrRaced        Error = "another writer has just made the name"
	ErrNoAttribute  Error = "no such attribute"
	ErrTooManyLinks Error = "too many links"
	ErrNotPermitted Error = "operation not permitted"
	ErrPastEnd      Error = "no data past this offset"
)

// ErrNotLeader reports work for which another gateway has the lease.
const ErrNotLeader Error = "not the leader"

// ErrSessionLost reports a lock, or a commit made under one, whose gateway has lost its session.
const ErrSessionLost Error = "the mount has lost its session with the store, and with that its locks; open the file again"

// ErrInUse reports a layer that someone has open.
const ErrInUse Error = "is in use"

// ErrCompacted reports a feed position or a receipt older than the store keeps.
const ErrCompacted Error = "history was compacted"

// Limits of one cell.
const (
	// MaxCellSize bounds a cell's compact JSON, in bytes.
	MaxCellSize = 64 << 20
	// MaxDepth bounds the nesting of objects and arrays.
	MaxDepth = 512
)
