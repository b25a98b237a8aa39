package fusemount

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const helperTimeout = 20 * time.Second

// FindHelper returns the path of the set-uid program that mounts for a user
// who may not.
func FindHelper() (string, error) {
	for _, name := range [...]string{"fusermount3", "fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("this user may not mount, and fusermount3 is not installed; install the fuse3 package, " +
		"run as root, or run inside `unshare --map-root-user --mount`")
}

func runHelper(socket *os.File, args ...string) error {
	helper, err := FindHelper()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), helperTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, helper, args...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	if socket != nil {
		cmd.ExtraFiles, cmd.Env = []*os.File{socket}, append(cmd.Env, "_FUSE_COMMFD=3")
	}
	switch output, err := cmd.CombinedOutput(); {
	case err == nil:
		return nil
	case bytes.Contains(output, []byte("busy")):
		return ErrBusy
	default:
		return fmt.Errorf("%s (%w)", bytes.TrimSpace(output), err)
	}
}

// mountWithHelper gets the mounted device back over a socket.
func mountWithHelper(dir string, opts Options) (*os.File, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "helper"), os.NewFile(uintptr(pair[1]), "helper")
	defer ours.Close()
	defer theirs.Close()
	source := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(cmp.Or(opts.Source, subtype))
	options := append(opts.shared(), "fsname="+source, "subtype="+subtype)
	if opts.NoExec {
		options = append(options, "noexec")
	}
	if opts.ReadOnly {
		options = append(options, "ro")
	}
	if err := runHelper(theirs, "-o", strings.Join(options, ","), "--", dir); err != nil {
		return nil, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return nil, fmt.Errorf("receive the device from fusermount3: %w", err)
	}
	if rights, err := unix.ParseSocketControlMessage(control[:size]); err == nil && len(rights) == 1 {
		if fds, err := unix.ParseUnixRights(&rights[0]); err == nil && len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), devicePath), nil
		}
	}
	return nil, errors.New("fusermount3 sent no device")
}

func unmountWithHelper(dir string, lazy bool) error {
	if lazy {
		return runHelper(nil, "-u", "-z", "--", dir)
	}
	return runHelper(nil, "-u", "--", dir)
}
