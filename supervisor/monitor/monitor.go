// Package monitor ends a private mount when its workload ends, or the process
// that the user started does.
//
//	monitor: on the host; sends heartbeats, and forwards signals
//	  └─ runner: in a mount namespace of its own; supervises the mount
//	       ├─ serving process
//	       └─ workload
//
// The monitor, the runner and the workload share a process group, so the terminal
// and a shell's job control treat them as one program. The monitor writes to a
// pipe: a zero for a heartbeat, or the number of a signal.
package monitor

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/privatens"
)

// maxMissedBeats is how many heartbeats are due within the runner's timeout.
const maxMissedBeats = 30

// catchSignals leaves alone those that this process was told to ignore, as the workload then will.
func catchSignals() <-chan os.Signal {
	caught := make(chan os.Signal, 16)
	for _, s := range [...]os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2} {
		if !signal.Ignored(s) {
			signal.Notify(caught, s)
		}
	}
	return caught
}

// ReraiseInterrupt ends this process by SIGINT if SIGINT ended the workload at a terminal.
// Only that stops a shell's loop.
func ReraiseInterrupt(status int) {
	if group, _ := unix.IoctlGetInt(unix.Stderr, unix.TIOCGPGRP); status == signalled+int(unix.SIGINT) && group == unix.Getpgrp() {
		signal.Reset(unix.SIGINT)
		_ = unix.Kill(os.Getpid(), unix.SIGINT)
		time.Sleep(duplicateWindow) // it is ignored if it was at the start
	}
}

// Run starts a runner, and returns its exit status. Command is given the number
// of the descriptor that the runner must pass to Join, along with timeout.
func Run(command func(link int) []string, timeout time.Duration) (status int, err error) {
	signals := catchSignals()
	theirs, ours, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer ours.Close()
	// Inherited under its own number, so that it displaces none meant for the workload.
	if _, err := unix.FcntlInt(theirs.Fd(), unix.F_SETFD, 0); err != nil {
		return 0, errors.Join(err, theirs.Close())
	}
	line := command(int(theirs.Fd()))
	runner, err := privatens.Start(func() *exec.Cmd {
		return &exec.Cmd{Path: line[0], Args: line, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	})
	if err = errors.Join(err, theirs.Close()); err != nil {
		return 0, err
	}
	ended := make(chan error, 1)
	go func() { ended <- runner.Wait() }()
	for beats := time.Tick(timeout / maxMissedBeats); ; {
		var toSend syscall.Signal
		select {
		case <-beats:
		case s := <-signals:
			toSend, _ = s.(syscall.Signal)
		case err := <-ended:
			if state := runner.ProcessState; state != nil && state.Exited() {
				return state.ExitCode(), nil
			}
			return 0, errors.Join(errors.New("the mount's supervisor died, and the command with it"), err)
		}
		_ = ours.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = ours.Write([]byte{byte(toSend)}) // a dead runner is noticed by Wait
	}
}
