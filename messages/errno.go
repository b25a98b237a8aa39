package messages

import (
	"context"
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Error is a kind of failure of the gateway itself.
type Error string

func (e Error) Error() string { return string(e) }

// Failures of the gateway.
const (
	ErrReadOnly     Error = "the mount is read-only"
	ErrDisconnected Error = "the store is out of reach; writes resume when it is back"
	ErrTimeout      Error = "the deadline passed"
	ErrUnknown      Error = "the deadline passed during the commit; .status shows the outcome once it is settled"
	ErrInterrupted  Error = "interrupted while queued"
	ErrOverloaded   Error = "too many requests are waiting"
	ErrCrashed      Error = "the actor that held the request crashed"
	ErrBufferLost   Error = "the bytes written were lost in a crash; open the file and write it again"
	ErrNoBuffers    Error = "the mount's memory for unsaved writes is used up"
	ErrClosing      Error = "the mount is shutting down"
	ErrPromised     Error = "promised files cannot be changed; materialize them"
	ErrImmutable    Error = "these files cannot be changed"
	ErrUnsupported  Error = "not supported here"
	ErrLocked       Error = "another process has the lock"
	ErrDeadlock     Error = "the wait for the lock would never end"
	ErrNoLocks      Error = "locks are not to be had"
)

// NeverThere is fabric.ErrNotFound for a lookup in a directory that cannot change. The kernel caches it.
type NeverThere struct{}

func (NeverThere) Error() string { return fabric.ErrNotFound.Error() }

func (NeverThere) Unwrap() error { return fabric.ErrNotFound }

// Errno returns the errno for an error, however it is wrapped. An error with no entry is
// EIO: an errno from the store's own files does not describe the caller's file.
func Errno(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	for _, row := range [...]struct {
		err   error
		errno syscall.Errno
	}{
		{fabric.ErrNotFound, unix.ENOENT},
		{fabric.ErrNoAttribute, unix.ENODATA},
		{fabric.ErrRaced, unix.ESTALE}, // on which the kernel looks the name up again
		{fabric.ErrTooManyLinks, unix.EMLINK},
		{fabric.ErrNotPermitted, unix.EPERM},
		{fabric.ErrPastEnd, unix.ENXIO},
		{fabric.ErrInvalid, unix.EINVAL},
		{fabric.ErrIncomplete, unix.EINVAL},
		{fabric.ErrTooLarge, unix.EFBIG},
		{fabric.ErrExists, unix.EEXIST},
		{fabric.ErrFull, unix.ENOSPC},
		{fabric.ErrQuota, unix.EDQUOT},
		{fabric.ErrBucketDenied, unix.EACCES},
		{fabric.ErrBucketSlow, unix.ETIMEDOUT},
		{fabric.ErrIsDir, unix.EISDIR},
		{fabric.ErrNotDir, unix.ENOTDIR},
		{fabric.ErrNotEmpty, unix.ENOTEMPTY},
		{layout.ErrCrossCell, unix.EXDEV},
		{layout.ErrDenied, unix.EACCES},
		{fabric.ErrStale, unix.ESTALE},
		{fabric.ErrNameTooLong, unix.ENAMETOOLONG},
		{cfc.ErrNoIntent, unix.EACCES},
		{cfc.ErrOldGeneration, unix.ESTALE},
		{cfc.ErrLongAttribute, unix.E2BIG},
		{layout.ErrComputed, unix.EROFS},
		{ErrReadOnly, unix.EROFS},
		{ErrPromised, unix.EROFS},
		{ErrImmutable, unix.EROFS},
		{ErrDisconnected, unix.EROFS},
		{ErrClosing, unix.EROFS},
		{ErrTimeout, unix.ETIMEDOUT},
		{ErrUnknown, unix.ETIMEDOUT},
		{context.DeadlineExceeded, unix.ETIMEDOUT},
		{ErrInterrupted, unix.EINTR},
		{ErrLocked, unix.EAGAIN},
		{ErrDeadlock, unix.EDEADLK},
		{ErrNoLocks, unix.ENOLCK},
		{ErrNoBuffers, unix.ENOSPC},
		{ErrUnsupported, unix.ENOTSUP},
		{fabric.ErrUnsupported, unix.ENOTSUP},
	} {
		if errors.Is(err, row.err) {
			return row.errno
		}
	}
	return unix.EIO
}

// Lost reports whether an error says that no actor has completed a request.
func Lost(err error) bool { return errors.Is(err, ErrCrashed) || errors.Is(err, ErrTimeout) }

// ErrnoName returns the symbolic name of an error's errno.
func ErrnoName(err error) string { return unix.ErrnoName(Errno(err)) }

// Weight says how far a failure is reported beyond its caller.
type Weight uint8

const (
	// Final failures go to .errors, and the next sync lists them.
	Final Weight = iota
	// Provisional failures go to .errors only: the caller may yet succeed.
	Provisional
	// Unlisted failures are in .errors already, and now count for sync.
	Unlisted
	// Quiet failures are expected, or were reported before.
	Quiet
)

type weighted struct {
	error
	weight Weight
}

func (w weighted) Unwrap() error { return w.error }

// Weighted marks how far err is to be reported.
func Weighted(err error, weight Weight) error { return weighted{err, weight} }

// WeightOf returns how far the failure of a mutating request is reported.
func WeightOf(err error) Weight {
	if marked, ok := errors.AsType[weighted](err); ok {
		return marked.weight
	}
	if errors.Is(err, fabric.ErrRaced) {
		return Quiet
	} else if errors.Is(err, fabric.ErrUnsupported) {
		return Final
	}
	switch Errno(err) {
	case unix.ENOENT, unix.EEXIST, unix.ENODATA:
		return Quiet // mkdir -p and rm -f count on these
	case unix.EXDEV, unix.ENOTEMPTY, unix.ENOTSUP:
		return Provisional // programs fall back on another way
	default:
		return Final
	}
}
