package messages

import (
	"time"

	"golang.org/x/sys/unix"
)

// Stamp orders the events on one mount. It is the time since the machine
// started, which no setting of the clock changes and all processes share.
type Stamp int64

// Now returns the present Stamp.
func Now() Stamp {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return Stamp(now.Nano())
}

// Age returns the time since the stamp.
func (s Stamp) Age() time.Duration { return time.Duration(Now() - s) }
