package messages

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Stamp orders the events on one mount. It is the time since the machine
// started, which no setting of the clock changes and all processes share.
type Stamp int64

// Now returns the present Stamp.
func Now() Stamp {
	var now unix.Timespec
	// It cannot fail or block, so the scheduler need not know.
	_, _, _ = unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&now)), 0)
	return Stamp(now.Nano())
}
