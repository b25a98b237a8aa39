// Package privatens gives a process a mount namespace of its own, with a mount
// point in it that the host need not have.
package privatens

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Start starts a command in a new mount namespace. A user who may not make one
// gets a user namespace too, as the same user and with the one capability that
// mounting takes. Command is called for each attempt.
func Start(command func() *exec.Cmd) (*exec.Cmd, error) {
	cmd := command()
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS}
	if err := cmd.Start(); !errors.Is(err, unix.EPERM) {
		return cmd, err
	}
	same := func(id int) []syscall.SysProcIDMap {
		return []syscall.SysProcIDMap{{ContainerID: id, HostID: id, Size: 1}}
	}
	cmd = command()
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWUSER, AmbientCaps: []uintptr{unix.CAP_SYS_ADMIN},
		UidMappings: same(os.Getuid()), GidMappings: same(os.Getgid()),
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("this user may not make a user namespace (%w); allow that, run as root, or use `fabricfs mount`", err)
	}
	return cmd, nil
}

// Run runs a command from inside the namespace, without the capability that
// Start lent. The command is killed if this process dies. Started is called once it runs.
func Run(cmd *exec.Cmd, started func()) error {
	done := make(chan error)
	go func() {
		// Capabilities and the signal at a parent's death belong to a thread. This one ends with the goroutine.
		runtime.LockOSThread()
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
		err := unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_LOWER, unix.CAP_SYS_ADMIN, 0, 0)
		if err == nil {
			err = cmd.Start()
		}
		if err == nil {
			started()
			err = cmd.Wait()
		}
		done <- err
	}()
	return <-done
}
