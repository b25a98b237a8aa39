package fusemount

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Entry is one of our mounts in the kernel's table.
type Entry struct {
	Dir string
	// Connection is the number of the mount's FUSE connection.
	Connection int
	// Bound is set for a bind mount of a part of the tree.
	Bound  bool
	Source string
}

// List returns our mounts in this mount namespace. It touches none of them.
func List() ([]Entry, error) {
	infos, err := mountinfo.GetMounts(mountinfo.FSTypeFilter(FSType))
	if err != nil {
		return nil, fmt.Errorf("read the mount table: %w", err)
	}
	entries := make([]Entry, len(infos))
	for i, info := range infos {
		entries[i] = Entry{Dir: info.Mountpoint, Connection: info.Minor, Bound: info.Root != "/", Source: info.Source}
	}
	return entries, nil
}

// Find returns the topmost of our mounts on dir, which must be resolved.
func Find(dir string) (entry Entry, found bool, err error) {
	entries, err := List()
	for _, e := range entries {
		if e.Dir == dir {
			entry, found = e, true
		}
	}
	return entry, found, err
}

// Resolve returns a path as the mount table would show it. The path need not
// exist, and a mount on it, which may be dead or hung, is not touched.
func Resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil || path == "/" {
		return path, err
	}
	if _, found, _ := Find(path); found {
		return path, nil
	}
	parent, err := Resolve(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	path = filepath.Join(parent, filepath.Base(path))
	if _, err := os.Readlink(path); err != nil { // the kernel answers for a directory
		return path, nil //nolint:nilerr // it is no symlink
	}
	resolved, err := filepath.EvalSymlinks(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, unix.ENOTCONN) {
		return pathErr.Path, nil
	}
	return resolved, err
}

// Within reports whether path is dir or lies below it. Both must be resolved.
func Within(dir, path string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// RefuseInside fails for a path that a mount needs and would hide.
func RefuseInside(mount, what, path string) error {
	if Within(mount, path) {
		return fmt.Errorf("the %s %s lies inside the mount %s; put it elsewhere", what, path, mount)
	}
	return nil
}

// RefuseInsideAny is RefuseInside for all of our mounts.
func RefuseInsideAny(what, path string) (err error) {
	mounts, _ := List() // without /proc there is no telling
	for i := 0; i < len(mounts) && err == nil; i++ {
		err = RefuseInside(mounts[i].Dir, what, path)
	}
	return err
}

// Prepare makes dir ready to be mounted on: it creates it, or clears away a
// mount whose server is gone.
func Prepare(dir string) error {
	for {
		_, found, err := Find(dir)
		if err != nil {
			return err
		}
		if !found {
			break
		}
		if !Dead(dir) {
			return fmt.Errorf("%s is already mounted; run `fabricfs unmount %[1]s` first", dir)
		}
		if err := Unmount(dir, true); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("cannot use %s as a mount point: %w", dir, err)
	}
	return nil
}

// Dead reports whether the mount on dir has no server. Statfs is never cached.
func Dead(dir string) bool {
	err := unix.Statfs(dir, &unix.Statfs_t{})
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

func (e Entry) control(name string) string {
	return filepath.Join("/sys/fs/fuse/connections", strconv.Itoa(e.Connection), name)
}

// Waiting returns how many requests the kernel holds for the mount, or -1 if
// fusectl is not mounted.
func (e Entry) Waiting() int {
	text, err := os.ReadFile(e.control("waiting"))
	if count, parseErr := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && parseErr == nil {
		return count
	}
	return -1
}

// Abort fails every request of the mount, now and from now on. Without fusectl
// it takes a forced unmount, which needs privilege.
func (e Entry) Abort() error {
	if err := os.WriteFile(e.control("abort"), []byte("1"), 0); err == nil {
		return nil
	}
	return unix.Unmount(e.Dir, unix.MNT_FORCE|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
}

// Detach lazily unmounts the entry, unless it is gone or another mount has
// taken its place. The caller must still hold the device.
func (e Entry) Detach() error {
	if now, found, err := Find(e.Dir); err != nil || !found || now.Connection != e.Connection {
		return err
	}
	return Unmount(e.Dir, true)
}
