package messages

import (
	"time"

	"golang.org/x/sys/unix"
)

// Stamp orders the events on one mount. It is the time since the machine
// started, which no setting of the clock changes and all processes share.
type Stamp int64

// Clock gives stamps without a system call. It is never ahead of the machine's, so
// a later process's stamps follow an earlier one's.
type Clock struct {
	first Stamp
	since time.Time
}

// NewClock returns one that starts at the present.
func NewClock() Clock {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it cannot fail
	return Clock{Stamp(now.Nano()), time.Now()}
}

// Now returns the present Stamp.
func (c Clock) Now() Stamp { return c.first + Stamp(time.Since(c.since)) }
