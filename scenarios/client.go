package scenarios

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// refusedPause keeps a client that is refused at once from using a whole core.
const refusedPause = 5 * time.Millisecond

type client struct {
	*workload
	id, mount int
	random    *rand.Rand
	made      int // numbers its values and names
}

func (c *client) unique() string {
	c.made++
	return fmt.Sprintf("c%d-%d", c.id, c.made)
}

func (c *client) run() {
	for !c.stopping.Load() {
		switch choice := c.random.IntN(10); {
		case c.onlyCalls:
			c.do(operation{kind: appendLine, place: place{livePiece, logKey}, text: c.unique() + "\n"}, c.put)
		case choice < 3 && c.files && c.id < usualClients:
			c.useFiles()
		case choice == 3 && !c.prepares && c.id < usualClients:
			c.useDescriptors(place{c.random.IntN(pieces), privateKey(c.id)})
		default:
			c.useCells()
		}
	}
}

func (c *client) useCells() {
	piece, unique := c.random.IntN(pieces), c.unique()
	register := place{piece, registerKey(c.random.IntN(registers(c.clients)))}
	switch choice := c.random.IntN(10); {
	case c.prepares && choice >= 6:
		c.do(operation{kind: write, place: register, text: unique}, c.preparedPut)
	case choice < 3 && !c.prepares:
		c.do(operation{kind: write, place: register, text: unique}, c.put)
	case choice < 6:
		c.do(operation{kind: read, place: register}, c.get)
	case choice < 8:
		c.do(operation{kind: appendLine, place: place{piece, logKey}, text: unique + "\n"}, c.put)
	case choice < 9:
		c.cycleDirectory(place{piece, clientKey(c.id)}, unique)
	default:
		// Only the time is checked: change-storm decides what is found.
		path := filepath.Join(c.path(place{piece, noiseKey}), strconv.Itoa(c.random.IntN(noiseNames)))
		_ = c.call(func() error { return syscall.Stat(path, &syscall.Stat_t{}) })
	}
}

func (c *client) useFiles() {
	home, unique := place{inFiles, clientKey(c.id)}, c.unique()
	switch choice := c.random.IntN(10); choice {
	case 0:
		c.do(operation{kind: appendLine, place: place{inFiles, fileLogKey(c.id)}, text: unique + "\n"}, c.put)
	case 1, 2:
		c.do(operation{kind: appendLine, place: place{inFiles, logKey}, text: unique + "\n", sharesErrors: true}, c.put)
	case 3:
		c.cycleDirectory(home, unique)
	case 4:
		c.cycleFile(home, unique)
	case 5:
		c.replaceFile(home, unique)
	case 6, 7:
		c.do(operation{kind: read, place: place{inFiles, replacedKey}}, c.get)
	default:
		c.useDescriptors(place{inFiles, privateKey(c.id)})
	}
}

func (c *client) path(p place) string { return c.pathOn(c.mount, p) }

func (c *client) pathOn(mount int, p place) string {
	return filepath.Join(c.dirs[mount], fabric.HomeSpace, p.String())
}

// call times one system call.
func (c *client) call(call func() error) error {
	start := time.Now()
	err := call()
	took := time.Since(start)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.history.slowest = max(c.history.slowest, took)
	return err
}

// do records an operation, and reports whether it succeeded.
func (c *client) do(op operation, attempt func(*operation) error) bool {
	op.client, op.mount, op.mayLag, op.call = c.id, c.mount, c.mayLag(c.mount), time.Since(c.start)
	op.err = attempt(&op)
	op.back, op.outcome = time.Since(c.start), c.outcomeOf(op)
	c.mu.Lock()
	c.history.operations = append(c.history.operations, op)
	c.mu.Unlock()
	if op.err != nil {
		time.Sleep(refusedPause)
	} else if op.kind != read && op.kind != update {
		c.written[c.mount].Add(1)
	}
	return op.err == nil
}

func (c *client) outcomeOf(op operation) outcome {
	is := func(errnos ...syscall.Errno) bool {
		return slices.ContainsFunc(errnos, func(errno syscall.Errno) bool { return errors.Is(op.err, errno) })
	}
	switch {
	case op.err == nil:
		return succeeded
	case op.kind == read && is(syscall.ESTALE): // its revision went with a restart
		return failed
	case c.prepares && is(syscall.ESTALE, syscall.EACCES): // another client was first
		return failed
	case op.invokes() && c.tolerance == noErrors && is(syscall.EIO): // a restart never repeats a call
		return failed
	case c.bucket && c.tolerance == noErrors && op.kind == appendLine && op.place.piece == inFiles && is(syscall.EIO, syscall.ETIMEDOUT, syscall.EACCES):
		// A log grows large enough to be packed, and then an append needs its end.
		if op.sharesErrors {
			return unknown
		}
	case c.tolerance == noErrors || !is(syscall.EIO, syscall.ETIMEDOUT, syscall.EROFS, syscall.ENOSPC, syscall.ENOLCK):
		return unexpected
	case op.kind != read && (op.sharesErrors || is(syscall.ETIMEDOUT) || is(syscall.EIO) && c.tolerance == anyErrors):
		return unknown
	}
	return failed
}

func (c *client) withFile(path string, flags int, use func(fd int) error) error {
	var fd int
	if err := c.call(func() (err error) { fd, err = syscall.Open(path, flags|syscall.O_CLOEXEC, 0o666); return err }); err != nil {
		return err
	}
	return errors.Join(use(fd), c.call(func() error { return syscall.Close(fd) }))
}

func (c *client) put(op *operation) error {
	path, flags := c.path(op.place), syscall.O_WRONLY|syscall.O_TRUNC
	if op.invokes() {
		path = filepath.Join(path, "../../result/add.handler")
	} else if op.kind == appendLine {
		flags = syscall.O_WRONLY | syscall.O_APPEND
	}
	return c.withFile(path, flags, c.writer(op.text))
}

func (c *client) writer(text string) func(fd int) error {
	return func(fd int) error {
		return c.call(func() error { _, err := syscall.Write(fd, []byte(text)); return err })
	}
}

// readWhole reads a short value with one call.
func (c *client) readWhole(fd int) (string, error) {
	text, n := make([]byte, 128), 0
	err := c.call(func() (err error) { n, err = syscall.Pread(fd, text, 0); return err })
	return string(text[:max(n, 0)]), err
}

// get reads in small pieces, so that a mix of two values would show.
func (c *client) get(op *operation) error {
	return c.withFile(c.path(op.place), syscall.O_RDONLY, func(fd int) (err error) {
		for piece, n := make([]byte, 4), 1; n > 0 && err == nil; {
			err = c.call(func() (err error) { n, err = syscall.Read(fd, piece); return err })
			op.text += string(piece[:max(n, 0)])
		}
		return err
	})
}
