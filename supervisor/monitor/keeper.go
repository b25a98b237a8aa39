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
	// echo is how far apart the monitor and the keeper may see one signal.
	echo = 100 * time.Millisecond
)

// The statuses that shells give.
const (
	cannotRun = 126
	notFound  = 127
	signalled = 128
)

// Keeper is the keeper's end of the link to its monitor.
type Keeper struct {
	// direct has the signals sent to this process, and passed those from the monitor.
	direct <-chan os.Signal
	passed chan syscall.Signal
	gone   chan struct{}
}

// Join takes up the link.
func Join(link int, patience time.Duration) *Keeper {
	unix.CloseOnExec(link)
	k := &Keeper{direct: catchSignals(), passed: make(chan syscall.Signal, 16), gone: make(chan struct{})}
	words := make(chan byte)
	go func() {
		defer close(words)
		pipe := os.NewFile(uintptr(link), "monitor")
		for word := make([]byte, 1); ; words <- word[0] {
			if _, err := pipe.Read(word); err != nil {
				return
			}
		}
	}()
	go k.listen(words, patience)
	return k
}

// listen counts missed beats, not time, so a job that is stopped and resumed goes on.
func (k *Keeper) listen(words <-chan byte, patience time.Duration) {
	defer close(k.gone)
	for missed, due := 0, time.Tick(patience/beatsToMiss); missed <= beatsToMiss; {
		select {
		case <-due:
			missed++
		case word, alive := <-words:
			if missed = 0; !alive {
				return
			} else if word != 0 && len(k.passed) < cap(k.passed) {
				k.passed <- syscall.Signal(word)
			}
		}
	}
}

// Orphaned reports whether the monitor is gone.
func (k *Keeper) Orphaned() bool {
	select {
	case <-k.gone:
		return true
	default:
		return false
	}
}

// Run runs the workload and returns its status. It ends the workload if the
// monitor is gone, or once stop is closed.
func (k *Keeper) Run(line, env []string, stop <-chan struct{}) (status int, err error) {
	select {
	case s := <-k.passed:
		return signalled + int(s), nil
	default:
	}
	cmd := exec.Command(line[0], line[1:]...) //nolint:noctx // it ends by signals
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, os.Stdin, os.Stdout, os.Stderr
	ended := make(chan struct{})
	err = privatens.Run(cmd, func() {
		go k.attend(cmd.Process, stop, ended)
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

// attend passes signals on. An interrupt that this process has had too went to the
// whole group, as the terminal's do, and the workload must not get it twice.
func (k *Keeper) attend(workload *os.Process, stop, ended <-chan struct{}) {
	seen, delayed := map[os.Signal]time.Time{}, make(chan syscall.Signal, cap(k.passed))
	for gone := k.gone; ; {
		var send os.Signal
		select {
		case s := <-k.direct:
			seen[s] = time.Now()
		case s := <-k.passed:
			if group, _ := unix.Getpgid(workload.Pid); group == unix.Getpgrp() && (s == unix.SIGINT || s == unix.SIGQUIT) {
				time.AfterFunc(echo, func() { delayed <- s })
			} else {
				send = s
			}
		case s := <-delayed:
			if time.Since(seen[s]) > 10*echo {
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

// terminate arranges for the kill that follows the signal that it returns.
func terminate(workload *os.Process) os.Signal {
	time.AfterFunc(termGrace, func() { _ = workload.Kill() })
	return unix.SIGTERM
}
