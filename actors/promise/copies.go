package promise

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/messages"
)

const errCopyChanged messages.Error = "the materialized copy has changed"

// readCopy checks the file before, so that it opens nothing else, and after, so
// that a change in between is seen.
func readCopy(e promises.ReadCopy) error {
	var stat unix.Stat_t
	check := func(err error) error {
		if c := e.Copy; errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) ||
			err == nil && (stat.Ino != c.Inode || stat.Size != e.Size || stat.Ctim.Nano() != c.Changed || stat.Mtim.Nano() != c.Modified) {
			return errCopyChanged
		}
		return err
	}
	if err := check(unix.Lstat(e.Copy.Path, &stat)); err != nil {
		return err
	}
	file, err := os.OpenFile(e.Copy.Path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return check(err)
	}
	defer file.Close()
	_, err = file.ReadAt(e.Part.Into, e.Part.Offset)
	return errors.Join(check(unix.Fstat(int(file.Fd()), &stat)), err)
}
