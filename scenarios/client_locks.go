package scenarios

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

func (c *client) runLocks() {
	if !c.sharedLocks {
		c.mount = 0
	}
	for places := c.lockedPlaces(); !c.stopping.Load(); {
		i := c.random.IntN(len(places))
		// All values have one length, so each covers the last.
		text := fmt.Sprintf("%s%16s", firstValue, c.unique())
		if c.do(operation{kind: read, place: places[i], text: text}, c.update) {
			c.updated[i].Add(1)
		}
	}
}

// update reads a value and writes another under a lock, which it releases by a
// call or by the close. Until it writes, the operation is a read.
func (c *client) update(op *operation) error {
	flock, unlocks := op.place.key == flockKey, c.random.IntN(2) == 0
	return c.withFile(c.path(op.place), unix.O_RDWR, func(fd int) (err error) {
		if err := setLock(fd, flock, true); err != nil { // not timed: a wait has no deadline
			return err
		}
		op.heldFrom = time.Since(c.start)
		op.found, err = c.readWhole(fd)
		if err != nil {
			return err
		}
		op.kind, op.sharesErrors, op.heldUntil = update, unlocks, time.Since(c.start)
		if err := c.writer(op.text)(fd); err != nil || !unlocks {
			return err
		}
		return c.call(func() error { return setLock(fd, flock, false) })
	})
}

// setLock waits for an exclusive lock, or releases it. The lock of fcntl is that
// of the open file, since all clients are one process.
func setLock(fd int, flock, take bool) (err error) {
	how, lock := unix.LOCK_UN, unix.Flock_t{Type: unix.F_UNLCK}
	if take {
		how, lock.Type = unix.LOCK_EX, unix.F_WRLCK
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		if flock {
			err = unix.Flock(fd, how)
		} else {
			err = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLKW, &lock)
		}
	}
	return err
}
