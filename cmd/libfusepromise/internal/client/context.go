// Package client has the rules of the C library, without cgo.
package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/mounts"
)

const (
	// mountName is that of the mount in a runtime directory.
	mountName = "fuse-promise"
	// callLimit bounds a call to the mount, which may have to wait for a new serving process.
	callLimit = 30 * time.Second
	// readsAtOnce is low since a callback answers one at a time, and each has a deadline.
	readsAtOnce = 2
)

// Context names a mount.
type Context struct{ mount string }

// Open takes the runtime directory that the caller has given, and the variables that stand in for that.
func Open(dir, mountVariable, dirVariable string) (*Context, error) {
	if dir == "" && mountVariable != "" {
		mount, err := filepath.Abs(mountVariable)
		return &Context{mount}, err
	}
	dir = cmp.Or(dir, dirVariable)
	info, err := os.Stat(dir)
	switch {
	case dir != "" && !filepath.IsAbs(dir) || !utf8.ValidString(dir) || err == nil && !info.IsDir():
		return nil, Invalid
	case err != nil:
		return nil, Unavailable
	}
	// Whoever can change the directory can put a mount of their own there.
	if stat, _ := info.Sys().(*syscall.Stat_t); int(stat.Uid) != os.Getuid() || info.Mode().Perm()&0o077 != 0 {
		return nil, Denied
	}
	return &Context{filepath.Join(dir, mountName)}, nil
}

// root returns the mount's resolved path. A directory inside another mount is none.
func (c *Context) root() (string, error) {
	dir, unresolved := fusemount.Resolve(c.mount)
	root, err := mounts.Of(c.mount)
	if unresolved != nil || err != nil || root != dir {
		return "", Unavailable
	}
	return root, nil
}

// Materialize calls report on the caller's goroutine, and so on its thread.
func (c *Context) Materialize(path, targetDir string, policy uint32, report func(promise.Progress) Status) error {
	policies := []promise.Conflict{promise.Fail, promise.Overwrite, promise.Rename}
	if int(policy) >= len(policies) || path == "" || targetDir == "" || !utf8.ValidString(path) || !utf8.ValidString(targetDir) {
		return Invalid
	}
	path, target, err := c.placesOf(path, targetDir)
	if err != nil {
		return err
	}
	steps, verdicts, done := make(chan promise.Progress), make(chan Status), make(chan error)
	go func() {
		_, err := promise.Materialize(context.Background(), path, target, promise.MaterializeOptions{
			OnConflict: policies[policy], Whole: true, Reads: readsAtOnce,
			Watch: func(p promise.Progress) error {
				steps <- p
				if verdict := <-verdicts; verdict != OK {
					return verdict
				}
				return nil
			},
		})
		done <- err
	}()
	for {
		select {
		case p := <-steps:
			verdicts <- report(p)
		case err := <-done:
			return err
		}
	}
}

// placesOf returns the arguments of promise.Materialize that put a copy into a directory, under its own name.
func (c *Context) placesOf(path, targetDir string) (source, target string, err error) {
	if info, err := os.Lstat(filepath.Clean(targetDir)); err != nil {
		return "", "", err
	} else if !info.IsDir() {
		return "", "", Invalid
	}
	root, err := c.root()
	if err != nil {
		return "", "", err
	}
	if source, err = fusemount.Resolve(path); err != nil || !fusemount.Within(root, source) {
		return "", "", Invalid
	}
	info, err := os.Lstat(source)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() {
		return source, targetDir, nil
	}
	return source, targetDir + "/" + filepath.Base(source), err
}
