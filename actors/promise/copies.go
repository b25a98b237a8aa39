package promise

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
)

const errCopyChanged messages.Error = "the materialized copy has changed"

// realCopy is a file that materialize has written. It is its user's to change,
// and stands in for the provider only while its inode and times are as they were.
type realCopy struct {
	at                string
	inode             uint64
	changed, modified int64
	record            ledger.Ref
}

// weight is an upper bound on what the copy takes in the ledger.
func (c *realCopy) weight() int { return 2 * (64 + len(c.at)) }

func (a *Actor) keep(m *promisewire.Keep) error {
	p := a.live(m.Promise)
	if p == nil {
		return promisewire.ErrUnknown
	}
	a.listChanged = true
	for _, told := range m.Copies {
		c := &realCopy{at: told.At, inode: told.Inode, changed: told.Changed, modified: told.Modified}
		switch place, found := p.tree.Find(told.Path); {
		case !found || p.tree.Node(place).Size == 0 || !filepath.IsAbs(c.at) || len(c.at) > promisewire.MaxPath:
			return fmt.Errorf("%w: %.200q cannot have that copy", promisewire.ErrInvalid, told.Path)
		case a.stored+c.weight() > maxStored:
			return promisewire.ErrLimit
		default:
			a.storeCopy(p, place, c)
		}
	}
	return nil
}

func (a *Actor) addCopy(p *promise, place uint32, c *realCopy) {
	if a.forgetCopy(p, place); p.copies == nil {
		p.copies = map[uint32]*realCopy{}
	}
	p.copies[place], p.copiedBytes, a.stored = c, p.copiedBytes+p.tree.Node(place).Size, a.stored+c.weight()
}

func (a *Actor) forgetCopy(p *promise, place uint32) {
	if c := p.copies[place]; c != nil {
		a.book.Delete(c.record)
		delete(p.copies, place)
		p.copiedBytes, a.stored, a.listChanged = p.copiedBytes-p.tree.Node(place).Size, a.stored-c.weight(), true
	}
}

// read checks the file before, so that it opens nothing else, and after, so that
// a change in between is seen.
func (c *realCopy) read(size, offset int64, into []byte) error {
	var stat unix.Stat_t
	check := func(err error) error {
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) ||
			err == nil && (stat.Ino != c.inode || stat.Size != size || stat.Ctim.Nano() != c.changed || stat.Mtim.Nano() != c.modified) {
			return errCopyChanged
		}
		return err
	}
	if err := check(unix.Lstat(c.at, &stat)); err != nil {
		return err
	}
	file, err := os.OpenFile(c.at, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return check(err)
	}
	defer file.Close()
	_, err = file.ReadAt(into, offset)
	return errors.Join(check(unix.Fstat(int(file.Fd()), &stat)), err)
}
