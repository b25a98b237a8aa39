package watchdog

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// binary is an executable, held open so that it can be run again after its
// file has been replaced or removed.
type binary struct {
	path string
	file *os.File
}

func openBinary(name string) (*binary, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	return &binary{path: path, file: file}, err
}

// runnable returns a path to the file that was opened.
func (b *binary) runnable() string {
	held, errHeld := b.file.Stat()
	if named, err := os.Stat(b.path); err == nil && errHeld == nil && os.SameFile(held, named) {
		return b.path
	}
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), b.file.Fd())
}

// process is a child, as the supervisor sees it.
type process struct {
	cmd         *exec.Cmd
	binary      *binary
	controlConn *os.File
	// inbox is closed when the child can do nothing any more. That may be long
	// before it can be reaped: see Isolated.
	inbox  chan controlMessage
	reaped chan struct{}
	pings  <-chan time.Time

	servingSince time.Time
	health       health
}

func (s *supervisor) spawn(b *binary, a Assignment) (*process, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "control"), os.NewFile(uintptr(pair[1]), "control")
	defer theirs.Close()
	cmd := &exec.Cmd{
		Path: b.runnable(), Args: s.Command, Dir: "/", Stdout: s.Output, Stderr: s.Output,
		ExtraFiles: []*os.File{nil, s.ledger, theirs},
		// Signals from the terminal are for the supervisor alone.
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	a.HasListener, a.OwnMounts = s.Listener != nil, s.device == nil
	if !a.OwnMounts {
		cmd.ExtraFiles[0], a.Session = s.device.File, s.device.Session
	}
	if a.HasListener {
		cmd.ExtraFiles = append(cmd.ExtraFiles, s.Listener)
	}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	p := &process{cmd: cmd, binary: b, controlConn: ours, inbox: make(chan controlMessage), reaped: make(chan struct{}), pings: s.pings}
	go p.listen()
	go func() {
		defer close(p.reaped)
		_ = cmd.Wait() // describeExit reads the outcome from ProcessState
	}()
	p.send(controlMessage{Verb: verbAssign, Assignment: &a})
	return p, nil
}

func (p *process) listen() {
	defer close(p.inbox)
	defer p.controlConn.Close()
	for decoder := json.NewDecoder(p.controlConn); ; {
		var msg controlMessage
		if decoder.Decode(&msg) != nil {
			return
		}
		p.inbox <- msg
	}
}

// send ignores errors: the child's death closes inbox.
func (p *process) send(msg controlMessage) { _ = json.NewEncoder(p.controlConn).Encode(msg) }

func (p *process) signal(signals ...os.Signal) {
	for _, signal := range signals {
		_ = p.cmd.Process.Signal(signal) // it may be dead already
	}
}

// await skips heartbeats, and fails unless the next message has the wanted verb.
func (p *process) await(wanted verb, limit time.Duration, abandon <-chan struct{}) error {
	for timeout := time.After(limit); ; {
		select {
		case msg, alive := <-p.inbox:
			switch {
			case !alive:
				return errors.New(p.describeExit())
			case msg.Error != "":
				return errors.New(msg.Error)
			case msg.Verb == wanted:
				return nil
			case msg.Verb != verbBeat:
				return fmt.Errorf("the serving process said %q, not %q", msg.Verb, wanted)
			}
		case <-p.pings:
			ping()
		case <-timeout:
			return fmt.Errorf("the serving process was not %s within %s", wanted, limit)
		case <-abandon:
			return errors.New("told to stop")
		}
	}
}

// awaitDisconnect waits until the child can do nothing any more.
func (p *process) awaitDisconnect(limit time.Duration) bool {
	for timeout := time.After(limit); ; {
		select {
		case _, alive := <-p.inbox:
			if !alive {
				return true
			}
		case <-p.pings:
			ping()
		case <-timeout:
			return false
		}
	}
}

// kill reports whether the child died in time.
func (p *process) kill(limit time.Duration) bool {
	p.signal(unix.SIGKILL)
	return p.awaitDisconnect(limit)
}

// describeExit describes the exit of a child that has disconnected.
func (p *process) describeExit() string {
	const reapTimeout = 10 * time.Millisecond
	select {
	case <-p.reaped:
		return "the serving process ended: " + p.cmd.ProcessState.String()
	case <-time.After(reapTimeout):
		return "the serving process ended"
	}
}
