package fusegw

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// cfcStatePath returns the file for the prepares of the mount at dir, if it takes any.
func cfcStatePath(policy CFC, dir string) (path string, err error) {
	switch path = policy.StatePath; {
	case !policy.WritebackXattrs:
		return "", nil
	case path == "":
		if path, err = statedir.Default(); err != nil {
			return "", err
		}
		path = statedir.WritebackPath(statedir.MountDir(path, dir))
	}
	if path, err = fusemount.Resolve(path); err != nil {
		return "", err
	}
	return path, fusemount.RefuseInside(dir, "CFC state", path)
}

// lockCFCState keeps other mounts from the file, whose prepares they would use.
// It is for the process that holds the mount, not for each that serves it.
func lockCFCState(policy CFC, dir string) (unlock func(), err error) {
	path, err := cfcStatePath(policy, dir)
	if path == "" || err != nil {
		return func() {}, err
	}
	var lock *os.File
	if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
		lock, err = os.OpenFile(path+".lock", os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("the CFC state cannot be kept at %s: %w", path, err)
	}
	// A mount that has just been unmounted may still be draining.
	for end := time.Now().Add(2 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		if err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return func() { _ = lock.Close() }, nil
		} else if time.Now().After(end) {
			return nil, errors.Join(fmt.Errorf("another mount uses the CFC state %s; give each its own: %w", path, err), lock.Close())
		}
	}
}
