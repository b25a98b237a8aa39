package privatens

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Lease holds a run's resources on the host: a folder for its state
// and, where the mount point is missing and can be made, that directory. It holds
// a shared lock on each, so they are free to go once nobody has one.
type Lease struct {
	// Dir is the run's folder.
	Dir   string
	locks []*os.File
}

const (
	// pointLink, in a run's folder, leads to its mount point.
	pointLink = "point"
	// temporary is the mode of the directories that are made for a mount point.
	temporary = fs.ModeDir | fs.ModeSticky | 0o711
)

// NewLease makes a run's folder in runs.
func NewLease(runs, point string) (*Lease, error) {
	l := &Lease{Dir: filepath.Join(runs, rand.Text()[:12])}
	if err := l.claim(l.Dir, func() error { return os.MkdirAll(l.Dir, 0o700) }); err != nil {
		return nil, err
	}
	// A directory that cannot be made here is made in the namespace. One in the
	// root always is: it would be in everybody's way.
	if parent := existingPart(point); parent != "/" && (parent != point || isTemporary(point)) {
		if err := os.Symlink(point, filepath.Join(l.Dir, pointLink)); err != nil {
			return nil, errors.Join(err, l.End())
		}
		_ = l.claim(point, func() error { return makeTemporary(point) })
	}
	return l, nil
}

func isTemporary(dir string) bool {
	info, err := os.Lstat(dir)
	return err == nil && info.Mode() == temporary
}

func makeTemporary(dir string) error {
	if existingPart(dir) == dir {
		return nil
	}
	if err := makeTemporary(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, temporary); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return os.Chmod(dir, temporary)
}

// claim makes the directory again if it is removed before the lock is acquired.
func (l *Lease) claim(dir string, create func() error) error {
	for {
		if err := create(); err != nil {
			return err
		}
		lock, err := lockDir(dir, unix.LOCK_SH)
		if !errors.Is(err, fs.ErrNotExist) {
			l.locks = append(l.locks, lock)
			return err
		}
	}
}

func lockDir(dir string, how int) (*os.File, error) {
	file, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(file.Fd()), how); err == nil {
		held, _ := file.Stat()
		if named, missing := os.Stat(dir); missing == nil && os.SameFile(held, named) {
			return file, nil
		}
		err = fs.ErrNotExist
	}
	return nil, errors.Join(err, file.Close())
}

// End removes what the run has on the host.
func (l *Lease) End() error {
	for _, lock := range l.locks {
		_ = lock.Close() // nothing was written
	}
	_, err := Clear(l.Dir)
	return err
}

// Clear removes a run's folder and its mount point, and reports false if the run
// goes on. Removing a directory that another run has mounted on would end that mount.
func Clear(dir string) (bool, error) {
	lock, err := lockDir(dir, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer lock.Close()
	point, _ := os.Readlink(filepath.Join(dir, pointLink))
	for ; isTemporary(point); point = filepath.Dir(point) {
		unused, err := lockDir(point, unix.LOCK_EX|unix.LOCK_NB)
		if err != nil || errors.Join(os.Remove(point), unused.Close()) != nil {
			break
		}
	}
	return true, os.RemoveAll(dir)
}

// ClearAll clears the folders of the runs that have ended, and counts them.
func ClearAll(runs string) (cleared int, err error) {
	entries, err := os.ReadDir(runs)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	for _, entry := range entries {
		dead, failure := Clear(filepath.Join(runs, entry.Name()))
		if err = errors.Join(err, failure); dead {
			cleared++
		}
	}
	return cleared, err
}
