// Package fusemount mounts and unmounts a FUSE device and answers its INIT,
// without a FUSE library, so that a process that serves no requests can own a
// mount.
package fusemount

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	devicePath = "/dev/fuse"
	subtype    = "fabricfs"
	// FSType is the type of our mounts in the kernel's mount table.
	FSType = "fuse." + subtype
)

// Options are the options of a mount.
type Options struct {
	// Source is what the mount table shows, unless it is empty.
	Source     string
	ReadOnly   bool
	NoExec     bool
	AllowOther bool
	// LocalLocks leaves flock and fcntl to the kernel.
	LocalLocks bool
	// KernelChecks has the kernel enforce modes and ACLs, as AllowOther does.
	KernelChecks bool
	// RequestTimeout, unless zero, is asked of a kernel that has those.
	RequestTimeout time.Duration
}

// Device is the descriptor that a mount's requests are read from.
type Device struct {
	File *os.File
	Session
}

// Mount mounts a new device on dir, which must be an absolute path without
// symlinks. It uses mount(2) where that is permitted, and else fusermount3.
func Mount(dir string, opts Options) (*Device, error) {
	file, err := mountDirectly(dir, opts)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) {
		file, err = mountWithHelper(dir, opts)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s: %w", dir, err)
	}
	session, err := handshake(int(file.Fd()), opts)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot mount %s: %w", dir, err), file.Close(), Unmount(dir, true))
	}
	return &Device{File: file, Session: session}, nil
}

// Adopt returns the device on a descriptor inherited from the mount's owner.
func Adopt(fd int, session Session) (*Device, error) {
	// The Go runtime would poll a descriptor that it finds non-blocking, and
	// wake a thread for every request.
	if err := unix.SetNonblock(fd, false); err != nil {
		return nil, fmt.Errorf("adopt the FUSE device: %w", err)
	}
	unix.CloseOnExec(fd)
	return &Device{File: os.NewFile(uintptr(fd), devicePath), Session: session}, nil
}

func (o Options) shared() []string {
	options := []string{fmt.Sprintf("max_read=%d", MaxWrite)}
	if o.AllowOther {
		// Other users must not get past the modes.
		options = append(options, "allow_other", "default_permissions")
	}
	return options
}

func mountDirectly(dir string, opts Options) (*os.File, error) {
	fd, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return nil, fmt.Errorf("%s is missing; load the fuse module, or start the container with --device %[1]s", devicePath)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", devicePath, err)
	}
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if opts.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	if opts.NoExec {
		flags |= unix.MS_NOEXEC
	}
	data := append(opts.shared(), fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d", fd, os.Getuid(), os.Getgid()))
	if err := unix.Mount(cmp.Or(opts.Source, subtype), dir, FSType, flags, strings.Join(data, ",")); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), devicePath), nil
}

// ErrBusy reports a mount that a process still has a file or directory open in.
const ErrBusy = unix.EBUSY

// Unmount takes the mount off dir. If lazy, it does so even while the mount is
// in use, and the users keep it until they close their files.
func Unmount(dir string, lazy bool) error {
	flags := unix.UMOUNT_NOFOLLOW
	if lazy {
		flags |= unix.MNT_DETACH
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EPERM) {
		err = unmountWithHelper(dir, lazy)
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", dir, err)
	}
	return nil
}

// CheckDevice reports whether the FUSE device can be opened.
func CheckDevice() error {
	fd, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open %s: %w", devicePath, err)
	}
	return unix.Close(fd)
}

// Trial mounts and unmounts a temporary directory.
func Trial() (Session, error) {
	dir, err := os.MkdirTemp("", "fabricfs-trial-")
	if err != nil {
		return Session{}, err
	}
	defer os.Remove(dir)
	device, err := Mount(dir, Options{})
	if err != nil {
		return Session{}, err
	}
	// Closed first, so that unmounting asks nothing of a server that is not there.
	return device.Session, errors.Join(device.File.Close(), Unmount(dir, true))
}
