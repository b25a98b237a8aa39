package fusegw

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// maxScript is more than the largest schema takes when it is indented.
const maxScript = 32 << 20

// Script is a .handler or .tool file of a mount. Calling it takes nothing but that
// mount: no store, no socket and no /proc.
type Script struct {
	// Path is the file's, without symlinks.
	Path   string
	IsTool bool
	// Schema is the JSON Schema of the argument.
	Schema *fabric.Value
}

// OpenScript reads a .handler or .tool file.
func OpenScript(path string) (*Script, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	if extension := filepath.Ext(resolved); extension == ".handler" || extension == ".tool" {
		file, err := os.Open(resolved)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		// Writing to a copy would succeed, and do nothing. Only a mount makes up
		// this name; under gVisor, the type of the filesystem does not tell.
		if _, err := os.Stat(resolved + layout.CallSuffix); err != nil {
			return nil, fmt.Errorf("%s is not in a mount; a copy of a script cannot be run", path)
		}
		text, err := io.ReadAll(io.LimitReader(file, maxScript))
		if script, ok := layout.ParseScript(string(text)); ok || err != nil {
			return &Script{Path: resolved, IsTool: script.Role == layout.Tool, Schema: script.Schema}, err
		}
	}
	return nil, fmt.Errorf("%s is not a .handler or .tool file of a mount", path)
}

// Call runs the script once. A tool returns its output, and a handler nil, once
// its effect is committed.
func (s *Script) Call(argument *fabric.Value) (*fabric.Value, error) {
	if s.IsTool {
		return s.callTool(argument.AppendJSON(nil))
	}
	return nil, s.callHandler(argument.AppendJSON(nil))
}

func (s *Script) callHandler(payload []byte) error {
	start := time.Now().Truncate(time.Millisecond)
	file, err := os.OpenFile(s.Path, os.O_WRONLY, 0)
	if err != nil {
		return s.explain(err, start)
	}
	defer file.Close()
	if _, err = file.Write(payload); err == nil {
		err = file.Sync() // gVisor would hold back a close
	}
	if err != nil {
		return s.explain(err, start)
	}
	return nil
}

// piece returns the directory of the script's piece.
func (s *Script) piece() string {
	dir := filepath.Dir(s.Path)
	if _, err := os.Stat(filepath.Join(dir, ".handlers")); err != nil {
		return filepath.Join(dir, "..")
	}
	return dir
}

func (s *Script) callTool(arguments []byte) (*fabric.Value, error) {
	if len(arguments) > layout.MaxArguments {
		return nil, fmt.Errorf("%w: a tool takes at most 64 KiB of arguments", fabric.ErrTooLarge)
	}
	// Name by name, since the whole path may be longer than the kernel takes.
	fd, err := unix.Open(filepath.Dir(s.Path), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	for _, name := range layout.CallNames(filepath.Base(s.Path), arguments) {
		if parent := fd; err == nil {
			fd, err = unix.Openat(parent, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
			_ = unix.Close(parent)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("call %s: %w", s.Path, err)
	}
	output := os.NewFile(uintptr(fd), s.Path)
	defer output.Close()
	outcome, err := layout.ReadValue(output)
	if cause := outcome.Get("error"); cause != nil {
		return nil, errors.New(cause.Text())
	}
	return outcome.Get("value"), err
}

// explain finds the cause of a failed call, where the mount's root is in view.
func (s *Script) explain(err error, since time.Time) error {
	piece := s.piece()
	text, missing := os.ReadFile(filepath.Join(piece, "../../.errors")) // a volume's root is its space
	if missing != nil {
		text, _ = os.ReadFile(filepath.Join(piece, "../../../.errors"))
	}
	for _, line := range slices.Backward(slices.Collect(strings.Lines(string(text)))) {
		var f Failure
		if json.Unmarshal([]byte(line), &f) != nil || f.Time.Before(since) || filepath.Base(f.Path) != filepath.Base(s.Path) {
			continue
		}
		if log, _ := os.ReadFile(filepath.Join(piece, ".src/error.log")); len(log) > 0 && strings.HasSuffix(f.Cause, "error.log") {
			f.Cause = strings.TrimSpace(string(log))
		}
		return &PathError{Path: s.Path, Errno: errnoOf(err), Err: errors.New(f.Cause)}
	}
	return fmt.Errorf("%w; the piece's .src/error.log may say why", err)
}

func errnoOf(err error) unix.Errno {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	return messages.Errno(err)
}
