package monitor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/privatens"
)

const (
	// termGrace is how long a workload has between SIGTERM and SIGKILL.
	termGrace = 5 * time.Second
	// duplicateWindow is how far apart the monitor and the runner may see one signal.
	duplicateWindow = 100 * time.Millisecond
)

// The statuses that shells give.
const (
	cannotRun = 126
	notFound  = 127
	signalled = 128
)

// Runner is the runner's end of the link to its monitor.
type Runner struct {
	// direct has the signals sent to this process, and forwarded those from the monitor.
	direct    <-chan os.Signal
	forwarded chan syscall.Signal
	gone      chan struct{}
}

// Join connects to the monitor over the inherited descriptor.
func Join(link int, timeout time.Duration) *Runner {
	unix.CloseOnExec(link)
	r := &Runner{direct: catchSignals(), forwarded: make(chan syscall.Signal, 16), gone: make(chan struct{})}
	received := make(chan byte)
	go func() {
		defer close(received)
		pipe := os.NewFile(uintptr(link), "monitor")
		for b := make([]byte, 1); ; received <- b[0] {
			if _, err := pipe.Read(b); err != nil {
				return
			}
		}
	}()
	go r.listen(received, timeout)
	return r
}

// listen counts missed heartbeats, not time, so a job that is stopped and resumed goes on.
func (r *Runner) listen(received <-chan byte, timeout time.Duration) {
	defer close(r.gone)
	for missed, due := 0, time.Tick(timeout/maxMissedBeats); missed <= maxMissedBeats; {
		select {
		case <-due:
			missed++
		case b, alive := <-received:
			if missed = 0; !alive {
				return
			} else if b != 0 && len(r.forwarded) < cap(r.forwarded) {
				r.forwarded <- syscall.Signal(b)
			}
		}
	}
}

// Orphaned reports whether the monitor is gone.
func (r *Runner) Orphaned() bool {
	select {
	case <-r.gone:
		return true
	default:
		return false
	}
}

// Run runs the workload and returns its status. It ends the workload if the
// monitor is gone, or once stop is closed.
func (r *Runner) Run(line, env []string, stop <-chan struct{}) (status int, err error) {
	select {
	case s := <-r.forwarded:
		return signalled + int(s), nil
	default:
	}
	cmd := exec.Command(line[0], line[1:]...) //nolint:noctx // it ends by signals
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, os.Stdin, os.Stdout, os.Stderr
	ended := make(chan struct{})
	err = privatens.Run(cmd, func() {
		go r.forwardSignals(cmd.Process, stop, ended)
		go followStops(cmd.Process.Pid, ended)
	})
	close(ended)
	switch {
	case cmd.ProcessState != nil:
		if wait, _ := cmd.ProcessState.Sys().(syscall.WaitStatus); wait.Signaled() {
			return signalled + int(wait.Signal()), nil
		}
		return cmd.ProcessState.ExitCode(), nil
	case errors.Is(err, fs.ErrNotExist) && unix.Access(cmd.Path, unix.F_OK) == nil:
		return notFound, fmt.Errorf("%s: its interpreter is not found", line[0])
	case errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist):
		return notFound, fmt.Errorf("%s: command not found", line[0])
	}
	return cannotRun, fmt.Errorf("%s cannot be run: %w", line[0], err)
}

// forwardSignals forwards signals to the workload. An interrupt that this
// process also received went to the whole group, as the terminal's do, and the
// workload must not get it twice.
func (r *Runner) forwardSignals(workload *os.Process, stop, ended <-chan struct{}) {
	seen, delayed := map[os.Signal]time.Time{}, make(chan syscall.Signal, cap(r.forwarded))
	for gone := r.gone; ; {
		var send os.Signal
		select {
		case s := <-r.direct:
			seen[s] = time.Now()
		case s := <-r.forwarded:
			if group, _ := unix.Getpgid(workload.Pid); group == unix.Getpgrp() && (s == unix.SIGINT || s == unix.SIGQUIT) {
				time.AfterFunc(duplicateWindow, func() { delayed <- s })
			} else {
				send = s
			}
		case s := <-delayed:
			if time.Since(seen[s]) > 10*duplicateWindow {
				send = s
			}
			delete(seen, s)
		case <-gone:
			gone, send = nil, terminate(workload)
		case <-stop:
			stop, send = nil, terminate(workload)
		case <-ended:
			return
		}
		if send != nil {
			_ = workload.Signal(send) // it may have just ended
		}
	}
}

// terminate schedules a SIGKILL, and returns the signal to send first.
func terminate(workload *os.Process) os.Signal {
	time.AfterFunc(termGrace, func() { _ = workload.Kill() })
	return unix.SIGTERM
}
