package client

import (
	"context"
	"errors"
	"io/fs"
	"strconv"
	"syscall"

	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/internal/mounts"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// Status is an fp_status_t.
type Status uint32

// The statuses, in the header's order.
const (
	OK Status = iota
	Invalid
	Unavailable
	Denied
	NotFound
	Exists
	ProviderGone
	IO
	Timeout
	Cancelled
	VersionMismatch
)

func (s Status) Error() string { return "status " + strconv.Itoa(int(s)) }

// StatusOf returns the one for any error.
func StatusOf(err error) Status {
	if s, isStatus := errors.AsType[Status](err); isStatus || err == nil {
		return s
	}
	for _, row := range [...]struct {
		status Status
		causes []error
	}{
		{ProviderGone, []error{promise.ErrProviderGone, promise.ErrClosed}},
		{Unavailable, []error{mounts.ErrNotMounted, mounts.ErrDead, promise.ErrUnmounted, promise.ErrNotReady, promise.ErrLimit, syscall.ENOTCONN}},
		{VersionMismatch, []error{promisewire.ErrVersion}},
		{Invalid, []error{promise.ErrInvalid, promise.ErrNotPromised, syscall.ENAMETOOLONG}},
		{Denied, []error{promise.ErrDenied, fs.ErrPermission, syscall.EROFS}},
		{NotFound, []error{fs.ErrNotExist, syscall.ENOTDIR}},
		{Exists, []error{fs.ErrExist, syscall.EISDIR}},
		{Timeout, []error{context.DeadlineExceeded, syscall.ETIMEDOUT}},
	} {
		for _, cause := range row.causes {
			if errors.Is(err, cause) {
				return row.status
			}
		}
	}
	return IO
}
