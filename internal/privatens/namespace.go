// Package privatens gives a process a mount namespace of its own, with a mount
// point in it that the host need not have.
package privatens

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// lent returns the capabilities for mounting. An overlay acts with its mounter's, and has to get past the modes of the user's own files.
func lent() []uintptr {
	return []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_DAC_OVERRIDE, unix.CAP_FOWNER, unix.CAP_FSETID}
}

// Start starts a command in a new mount namespace. A user who may not make one
// gets a user namespace too, as the same user and with the capabilities that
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
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWUSER, AmbientCaps: lent(),
		UidMappings: same(os.Getuid()), GidMappings: same(os.Getgid()),
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("this user may not make a user namespace (%w); allow that, run as root, or use `fabricfs mount`", err)
	}
	return cmd, nil
}

// Run runs a command from inside the namespace, without the capabilities that
// Start lent. The command is killed if this process dies. Started is called once it runs.
func Run(cmd *exec.Cmd, started func()) error {
	done := make(chan error)
	go func() {
		// Capabilities and the signal at a parent's death belong to a thread. This one ends with the goroutine.
		runtime.LockOSThread()
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
		var err error
		for _, capability := range lent() {
			err = cmp.Or(err, unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_LOWER, capability, 0, 0))
		}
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
