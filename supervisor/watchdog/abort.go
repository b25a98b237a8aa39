package watchdog

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// abortScript writes to the connection's abort file, once its input ends.
// It outlasts the signals that stop a whole service.
const abortScript = `trap '' HUP INT QUIT TERM; read -r line; echo 1`

// AbortAtExit has the mount's connection aborted if this process, which serves it
// without a supervisor, ends before stop is called.
//
// A dying process waits for its requests to its own mount, and for the FLUSH of each
// file that it has open there, before the kernel releases its device. Only another
// process can end that wait, and that must not wait for the exit or for a descriptor
// of the process to close. So a shell reads a pipe, whose other end is held by
// one thread alone, in a table of its own.
func AbortAtExit(mount fusemount.Entry) (stop func(), err error) {
	abort, err := openAbortFile(mount)
	if err != nil {
		return nil, err
	}
	defer abort.Close()
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	defer ours.Close()
	shell := &exec.Cmd{
		Path: "/bin/sh", Args: []string{"sh", "-c", abortScript, "fabricfs-abort"}, Dir: "/", Env: []string{},
		Stdin: theirs, Stdout: abort, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := shell.Start(); err != nil {
		return nil, err
	}
	stopped, pipe := make(chan struct{}), int(ours.Fd())
	stop = func() {
		_ = shell.Process.Kill() // someone may have done so already
		_ = shell.Wait()
		close(stopped)
	}
	if err := isolate(func(fd int) bool { return fd == pipe }, func() { <-stopped }); err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

// openAbortFile uses the system's fusectl, or else one of its own that is mounted
// nowhere. The file stays with its connection, even if the number is used again.
func openAbortFile(mount fusemount.Entry) (*os.File, error) {
	name := strconv.Itoa(mount.Connection) + "/abort"
	file, errSystem := os.OpenFile("/sys/fs/fuse/connections/"+name, os.O_WRONLY, 0)
	if errSystem == nil {
		return file, nil
	}
	root, err := mountFusectl()
	if err != nil {
		return nil, errors.Join(errSystem, fmt.Errorf("mount fusectl: %w", err))
	}
	defer root.Close()
	fd, err := unix.Openat(int(root.Fd()), name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s in fusectl: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

func mountFusectl() (*os.File, error) {
	fd, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(fd) }()
	if err := unix.FsconfigCreate(fd); err != nil {
		return nil, err
	}
	root, err := unix.Fsmount(fd, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(root), "fusectl"), nil
}
