package workspace

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// source is that of a workspace's overlays in the mount table.
const source = "fabricfs-workspace"

// Marks returns the prefix of the attributes that the kernel keeps on an upper directory.
func Marks(userXattrs bool) string {
	if userXattrs {
		return "user.overlay."
	}
	return "trusted.overlay."
}

// Probe reports whether the overlays have to use user. attributes, or why there can be none here.
// Without attributes the kernel would mount one all the same, and fail its renames and removals.
func (d Dir) Probe() (userXattrs bool, err error) {
	var disk unix.Statfs_t
	if unix.Statfs(string(d), &disk) == nil && (disk.Type == unix.OVERLAYFS_SUPER_MAGIC || disk.Type == unix.FUSE_SUPER_MAGIC || disk.Type == unix.NFS_SUPER_MAGIC) {
		return false, d.unfit("is an overlay, a FUSE or a network filesystem")
	}
	for _, userXattrs = range []bool{false, true} {
		if err = unix.Setxattr(d.path(storeFile), Marks(userXattrs)+"probe", nil, 0); err == nil {
			return userXattrs, nil
		}
	}
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return false, d.unfit("is full")
	}
	return false, d.unfit(fmt.Sprintf("has no extended attributes (%v)", err))
}

func (d Dir) unfit(cause string) error {
	return fmt.Errorf("a workspace cannot lie in %s, whose filesystem %s; name a directory on a local disk with --workspace-dir", filepath.Dir(string(d)), cause)
}

// Overlay is the folder for one space.
type Overlay string

// Upper returns the directory that has the changes.
func (o Overlay) Upper() string { return filepath.Join(string(o), "upper") }

// Index returns the file in which a checkpoint notes what it has found.
func (o Overlay) Index() string { return filepath.Join(string(o), "index") }

// Started reports whether there is an upper directory. Without one, the layer is to stay as it is.
func (o Overlay) Started() (bool, error) {
	_, err := os.Lstat(o.Upper())
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Top is the attributes of a files/ itself, which an overlay takes from its upper directory.
type Top struct {
	Mode, UID, GID uint32
	Modified       time.Time
	Xattrs         map[string]string
}

// Start makes the upper directory, which appears with its attributes or not at all.
func (o Overlay) Start(top Top) error {
	draft := o.Upper() + ".new"
	err := cmp.Or(os.MkdirAll(draft, 0o700), os.Mkdir(filepath.Join(string(o), "work"), 0o700))
	// A default ACL above the directory must not reach the files.
	_, _ = unix.Removexattr(draft, "system.posix_acl_default"), unix.Removexattr(draft, "system.posix_acl_access")
	for name, value := range top.Xattrs {
		err = cmp.Or(err, unix.Setxattr(draft, name, []byte(value), 0))
	}
	modified := unix.Timespec{Sec: top.Modified.Unix(), Nsec: int64(top.Modified.Nanosecond())}
	if top.Modified.IsZero() {
		modified = unix.Timespec{}
	}
	err = cmp.Or(err, unix.Chown(draft, int(top.UID), int(top.GID)), unix.Chmod(draft, top.Mode&0o7777), unix.UtimesNano(draft, []unix.Timespec{modified, modified}))
	if err == nil {
		err = os.Rename(draft, o.Upper())
	}
	if err != nil {
		return fmt.Errorf("cannot make the workspace's directory %s: %w", o.Upper(), err)
	}
	return nil
}

// Mount covers a directory with an overlay that has it as the lower side.
func (o Overlay) Mount(target string, userXattrs, noExec bool) error {
	options := "index=off,metacopy=off,xino=off,redirect_dir=on"
	if userXattrs {
		options = "index=off,metacopy=off,xino=off,userxattr"
	}
	// By descriptor, since a path may have commas and colons.
	for option, path := range map[string]string{"lowerdir": target, "upperdir": o.Upper(), "workdir": filepath.Join(string(o), "work")} {
		fd, err := unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			return &fs.PathError{Op: "open", Path: path, Err: err}
		}
		defer unix.Close(fd) //nolint:errcheck // nothing was written
		options += fmt.Sprintf(",%s=/proc/thread-self/fd/%d", option, fd)
	}
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if noExec {
		flags |= unix.MS_NOEXEC
	}
	err := unix.Mount(source, target, "overlay", flags, options)
	var disk unix.Statfs_t
	switch {
	case errors.Is(err, unix.ENODEV):
		return errors.New("the kernel has no overlay filesystem, which a workspace needs; load the module overlay")
	case errors.Is(err, unix.EPERM):
		return errors.New("this user may not mount an overlay, which a workspace needs; mount as root, or use `fabricfs run` on Linux 5.11 or later")
	case err != nil:
		return fmt.Errorf("the kernel refuses an overlay with its changes in %s (%w); dmesg says why, and --workspace-dir names another place", o, err)
	case unix.Statfs(target, &disk) == nil && disk.Flags&unix.ST_RDONLY != 0:
		return errors.Join(fmt.Errorf("the kernel cannot write to %s, whose disk may be full; --workspace-dir names another place", o), unix.Unmount(target, unix.MNT_DETACH))
	}
	return nil
}

// Unmount takes the overlays off a mount's spaces. If one is in use, it is EBUSY and leaves all. Until finish
// is called with true, they can be put back by calling it with false.
func Unmount(mount string) (finish func(keepOff bool) error, err error) {
	infos, err := mountinfo.GetMounts(func(info *mountinfo.Info) (skip, stop bool) {
		return info.Source != source || !strings.HasPrefix(info.Mountpoint, mount+"/"), false
	})
	copies := map[string]int{}
	finish = func(keepOff bool) (err error) {
		for path, fd := range copies {
			if !keepOff {
				err = errors.Join(err, unix.MoveMount(fd, "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH))
			}
			err = errors.Join(err, unix.Close(fd))
		}
		return err
	}
	for i := 0; i < len(infos) && err == nil; i++ {
		var fd int
		path := infos[i].Mountpoint
		if fd, err = unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC); err != nil {
			break
		} else if err = unix.Unmount(path, unix.UMOUNT_NOFOLLOW); err != nil {
			err = errors.Join(err, unix.Close(fd))
		} else {
			copies[path] = fd
		}
	}
	if err != nil {
		return nil, errors.Join(err, finish(false))
	}
	return finish, nil
}
