package scenarios

import (
	"strings"
	"syscall"
)

// useDescriptors rewrites a file of the client's own while it has that open twice,
// and reads it back. Lengths vary, so that a truncation that is lost shows.
func (c *client) useDescriptors(at place) {
	op := operation{kind: write, place: at, text: c.unique() + strings.Repeat("x", c.random.IntN(8))}
	if c.random.IntN(2) == 0 {
		c.overtakeTruncation(op)
	} else {
		op.sharesErrors = true
		c.do(op, c.writeThroughOlder)
	}
	mount := c.random.IntN(len(c.dirs))
	if c.mayLag(mount) {
		mount = c.mount
	}
	c.do(operation{kind: read, place: at}, func(op *operation) error {
		op.mount, op.mayLag = mount, c.mayLag(mount)
		return c.withFile(c.pathOn(mount, at), syscall.O_RDONLY, func(fd int) (err error) {
			op.text, err = c.readWhole(fd)
			return err
		})
	})
}

// overtakeTruncation truncates through one descriptor, and closes that only after
// another has written and closed. The write stands whatever the last close returns.
func (c *client) overtakeTruncation(op operation) {
	path, flags, opened := c.path(op.place), syscall.O_WRONLY|syscall.O_TRUNC*c.random.IntN(2), false
	err := c.withFile(path, syscall.O_WRONLY|syscall.O_TRUNC, func(int) error {
		opened = true
		c.do(op, func(*operation) error { return c.withFile(path, flags, c.writer(op.text)) })
		return nil
	})
	if err != nil {
		if opened {
			op.kind = read // it changes nothing, but the scenario must allow its error
			op.lostTruncation = flags&syscall.O_TRUNC == 0 && op.place.piece == inFiles
		}
		c.do(op, func(*operation) error { return err })
	}
}

// writeThroughOlder does as gVisor does: it truncates through a new descriptor,
// and writes at offset 0 through one that it had before.
func (c *client) writeThroughOlder(op *operation) error {
	path, syncs := c.path(op.place), c.random.IntN(2) == 0
	return c.withFile(path, syscall.O_RDWR, func(older int) error {
		return c.withFile(path, syscall.O_WRONLY|syscall.O_TRUNC, func(int) error {
			if err := c.writer(op.text)(older); err != nil || !syncs {
				return err
			}
			return c.call(func() error { return syscall.Fsync(older) })
		})
	})
}
