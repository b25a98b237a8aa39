package publish

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	tempPrefix = ".fabricfs-tmp-"
	tokenSize  = 26 // of rand.Text
)

type tempFile struct {
	*os.File
	name string
}

func isTemp(name string) bool {
	return strings.HasPrefix(name, tempPrefix) && len(name) == len(tempPrefix)+tokenSize
}

func (d *Dir) open(name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(d.fd(), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), filepath.Join(d.dir.Name(), name)), nil
}

func (d *Dir) createTemp() (tempFile, error) {
	for {
		name := tempPrefix + rand.Text()[:tokenSize]
		file, err := d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
		if err != nil {
			return tempFile{}, err
		}
		// Where there are no locks, RemoveStaleTemps gets none either, and leaves the file.
		taken := errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
		if !taken && d.exists(name) {
			return tempFile{file, name}, nil
		}
		_ = file.Close() // RemoveStaleTemps ran between the creation and the lock
	}
}

func (d *Dir) removeTemp(temp tempFile) {
	_ = unix.Unlinkat(d.fd(), temp.name, 0) // it was renamed, or is left for RemoveStaleTemps
	_ = temp.Close()
}

// RemoveStaleTemps removes the temporary files of writers that have died, and returns the
// names in the directory that are not temporary.
func (d *Dir) RemoveStaleTemps() (others []string, err error) {
	others, _, err = d.Sweep()
	return others, err
}

// Sweep is RemoveStaleTemps that also counts the files which are being written.
func (d *Dir) Sweep() (others []string, writing int, err error) {
	listing, err := d.open(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, 0, err
	}
	defer listing.Close()
	names, err := listing.Readdirnames(-1)
	for _, name := range names {
		if !isTemp(name) {
			others = append(others, name)
			continue
		}
		writing++ // one that is gone may have got a name that the listing has missed
		if file, err := d.open(name, unix.O_RDONLY|unix.O_NONBLOCK); err == nil {
			if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil && unix.Unlinkat(d.fd(), name, 0) == nil {
				writing--
			}
			_ = file.Close()
		}
	}
	return others, writing, err
}

// RemoveTempsBeside is RemoveStaleTemps for the directory that WriteFile uses for
// path. It ignores errors.
func RemoveTempsBeside(path string) {
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = In(dir).RemoveStaleTemps()
		_ = dir.Close()
	}
}
