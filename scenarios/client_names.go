package scenarios

import (
	"path/filepath"
	"syscall"
)

// step is one operation on a name. One that was applied twice would fail, and
// one that was lost would fail the next.
type step struct {
	kind kind
	run  func() error
}

func (c *client) timed(kind kind, call func() error) step {
	return step{kind, func() error { return c.call(call) }}
}

// doSteps stops at the first that fails, and reports whether none did.
func (c *client) doSteps(home place, name string, steps ...step) bool {
	for _, s := range steps {
		if !c.do(operation{kind: s.kind, place: home, text: name}, func(*operation) error { return s.run() }) {
			return false
		}
	}
	return true
}

// cycleDirectory makes a directory, renames it and removes it.
func (c *client) cycleDirectory(home place, name string) {
	made := filepath.Join(c.path(home), name)
	c.doSteps(home, name,
		c.timed(makeDir, func() error { return syscall.Mkdir(made, 0o755) }),
		c.timed(moveDir, func() error { return syscall.Rename(made, made+movedSuffix) }),
		c.timed(removeDir, func() error { return syscall.Rmdir(made + movedSuffix) }))
}

// creation returns the steps that make a file which holds its own name.
func (c *client) creation(path string) []step {
	return []step{
		{makeFile, func() error {
			return c.withFile(path, syscall.O_RDONLY|syscall.O_CREAT|syscall.O_EXCL, func(int) error { return nil })
		}},
		{fillFile, func() error { return c.withFile(path, syscall.O_WRONLY, c.writer(filepath.Base(path))) }},
	}
}

// cycleFile creates, writes, renames and unlinks a file. Half the time it stops
// early, which leaves a file for the checker to find.
func (c *client) cycleFile(home place, name string) {
	made := filepath.Join(c.path(home), name)
	steps := append(c.creation(made),
		c.timed(moveFile, func() error { return syscall.Rename(made, made+movedSuffix) }),
		c.timed(removeFile, func() error { return syscall.Unlink(made + movedSuffix) }))
	c.doSteps(home, name, steps[:min(len(steps), 1+c.random.IntN(6))]...)
}

// replaceFile writes a new file, and renames it over one that all clients read.
func (c *client) replaceFile(home place, name string) {
	made, register := filepath.Join(c.path(home), name), place{inFiles, replacedKey}
	if c.doSteps(home, name, c.creation(made)...) {
		c.doSteps(register, name, c.timed(replace, func() error { return syscall.Rename(made, c.path(register)) }))
	}
}
