// Package reaper makes sure that a test binary leaves no process, mount or
// temporary file behind, however it ends.
//
// The process that go test starts only waits. Its child, the reaper, starts the
// tests and adopts their orphans. It cleans up when either of the two has ended.
package reaper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// RoleVariable tells the copies of the binary apart. One that is started with it empty begins a run of its own.
const RoleVariable = "SCENARIOS_REAPER_ROLE"

const (
	reaperRole = "reaper"
	testsRole  = "tests"
	parentFD   = 3
)

// Start is the first call of TestMain. It returns only in the process that is to run the tests.
func Start() {
	run := startReaper
	switch os.Getenv(RoleVariable) {
	case testsRole:
		return
	case reaperRole:
		run = reap
	}
	code, err := run()
	if err != nil {
		fmt.Fprintln(os.Stderr, "reaper:", err)
		code = max(code, 1)
	}
	os.Exit(code)
}

// copyOfSelf returns this program's command line in another role.
func copyOfSelf(role string) (*exec.Cmd, error) {
	self, err := os.Executable()
	cmd := exec.CommandContext(context.Background(), self, os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), RoleVariable+"="+role), os.Stdout, os.Stderr
	return cmd, err
}

// startForwarding starts a command, and passes on the signals that would end this process.
func startForwarding(cmd *exec.Cmd) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGHUP)
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // it may have ended
		}
	}()
	return nil
}

func startReaper() (code int, err error) {
	cmd, err := copyOfSelf(reaperRole)
	if err != nil {
		return 0, err
	}
	watched, held, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer held.Close()
	// In a group of its own, it outlasts a SIGKILL to that of go test.
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{watched}, &syscall.SysProcAttr{Setpgid: true}
	if err := startForwarding(cmd); err != nil {
		return 0, err
	}
	if err := cmd.Wait(); !cmd.ProcessState.Exited() {
		return 0, err
	}
	return cmd.ProcessState.ExitCode(), nil
}

func reap() (code int, err error) {
	syscall.CloseOnExec(parentFD)
	parentGone := make(chan struct{})
	go func() {
		defer close(parentGone)
		_, _ = io.Copy(io.Discard, os.NewFile(parentFD, "parent")) // nothing is sent
	}()
	cmd, err := copyOfSelf(testsRole)
	if err = errors.Join(err, unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)); err != nil {
		return 0, err
	}
	dir, err := makeTempDir()
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, cleanUp(dir)) }()
	cmd.Env = append(cmd.Env, "TMPDIR="+dir, "GOTMPDIR="+dir)
	childEnded := make(chan os.Signal, 1)
	signal.Notify(childEnded, syscall.SIGCHLD)
	if err := startForwarding(cmd); err != nil {
		return 0, err
	}
	return awaitTests(cmd.Process.Pid, dir, childEnded, parentGone), nil
}

// makeTempDir keeps the name short, since the path of a socket has a limit.
func makeTempDir() (string, error) {
	base, err := filepath.EvalSymlinks(os.TempDir())
	if err == nil {
		base, err = filepath.Abs(base)
	}
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(base, "")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, os.ModeSticky|0o777) // some tests run programs as other users
}
