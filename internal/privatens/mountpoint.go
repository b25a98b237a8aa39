package privatens

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Enter keeps this namespace's mounts from the host, and makes sure that it has
// a directory at dir. Staging is a free path, which it uses for a moment.
func Enter(dir, staging string) error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("the new mount namespace cannot be changed (%w); a security module may restrict user namespaces", err)
	}
	parent := existingPart(dir)
	if parent == dir {
		return nil
	}
	workingDir, _ := os.Getwd()
	held, err := unix.Open(".", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(held) //nolint:errcheck // nothing was written
	}
	if err := shadow(parent, dir, staging); err != nil {
		return fmt.Errorf("cannot make the mount point %s: %w; create it, or pass another --at", dir, err)
	}
	if os.Chdir(workingDir) != nil {
		_ = unix.Fchdir(held) // one that has no path, or none that this user may follow
	}
	return nil
}

// existingPart touches no mount on the path itself, which may be dead.
func existingPart(path string) string {
	for {
		if _, err := os.Readlink(path); !errors.Is(err, fs.ErrNotExist) {
			return path
		}
		path = filepath.Dir(path)
	}
}

// shadow replaces a directory by a copy of it that also has dir. The copy is
// read-only, since what was made in it would be lost; its entries are the real ones.
func shadow(parent, dir, staging string) error {
	entries, err := os.ReadDir(parent)
	if err != nil {
		return err
	}
	below, _ := filepath.Rel(parent, dir)
	for _, step := range []func() error{
		func() error { return os.Mkdir(staging, 0o700) },
		func() error { return unix.Mount("none", staging, "tmpfs", 0, "mode=755") },
		// Or else it would be copied into itself.
		func() error { return unix.Mount("", staging, "", unix.MS_UNBINDABLE, "") },
		func() error { return bindAll(entries, parent, staging) },
		func() error { return os.MkdirAll(filepath.Join(staging, below), 0o755) },
		func() error { return unix.Mount("", staging, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, "") },
		func() error { return unix.Mount("", staging, "", unix.MS_PRIVATE, "") },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	if parent != "/" {
		return unix.Mount(staging, parent, "", unix.MS_MOVE, "")
	}
	return becomeRoot(staging)
}

func bindAll(entries []fs.DirEntry, from, to string) (err error) {
	for _, entry := range entries {
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		switch entry.Type() {
		case fs.ModeSymlink:
			if source, err = os.Readlink(source); err == nil {
				err = os.Symlink(source, target)
			}
		case fs.ModeDir:
			err = os.Mkdir(target, 0o755)
		default:
			err = os.WriteFile(target, nil, 0o644)
		}
		if err == nil && entry.Type() != fs.ModeSymlink {
			err = unix.Mount(source, target, "", unix.MS_BIND|unix.MS_REC, "")
		}
		// What has just been removed, or is a dead or foreign mount, is of no use on the host either.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.EACCES) {
			return fmt.Errorf("%s: %w", source, err)
		}
	}
	return nil
}

// becomeRoot prefers pivot_root, since no user namespace can be made under a chroot.
func becomeRoot(dir string) error {
	if err := os.Chdir(dir); err != nil {
		return err
	}
	if unix.PivotRoot(".", ".") == nil {
		return unix.Unmount(".", unix.MNT_DETACH)
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return err
	}
	return unix.Chroot(".")
}
