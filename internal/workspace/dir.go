// Package workspace is the local side of a workspace: its directory, and the kernel overlays on that.
//
//	ID/store        names the store; locked for as long as the workspace is mounted, or being ended
//	ID/checkpoint   locked during a checkpoint
//	ID/N/upper      the changes to the N-th space's files/
//	ID/N/work       the kernel's
//	ID/N/index      what the last checkpoint found in upper
package workspace

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/statedir"
)

const (
	storeFile      = "store"
	checkpointFile = "checkpoint"
	lockPause      = 5 * time.Millisecond
)

// Dir is the path of a workspace's directory.
type Dir string

// Create makes one in a parent, and locks it. Store is noted for Store.
func Create(parent, store string) (d Dir, lock *os.File, err error) {
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", nil, fmt.Errorf("cannot make a workspace: %w", err)
	} else if statedir.Ensure(parent) != nil {
		return "", nil, fmt.Errorf("other users can change %s; name a directory of your own with --workspace-dir", parent)
	}
	d = Dir(filepath.Join(parent, strings.ToLower(rand.Text())))
	if err = os.Mkdir(string(d), 0o700); err == nil {
		lock, err = os.OpenFile(d.path(storeFile), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err == nil {
		err = errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_EX), os.WriteFile(d.path(checkpointFile), nil, 0o600))
		if _, failure := lock.WriteString(store); err != nil || failure != nil {
			err = errors.Join(err, failure, lock.Close())
		}
	}
	if err != nil {
		return "", nil, errors.Join(fmt.Errorf("cannot make a workspace: %w", err), d.Remove())
	}
	return d, lock, nil
}

// List returns those in a parent.
func List(parent string) (dirs []Dir) {
	entries, _ := os.ReadDir(parent) // there need be none
	for _, entry := range entries {
		if d, found := Find(filepath.Join(parent, entry.Name()), entry.Name()); found {
			dirs = append(dirs, d)
		}
	}
	return dirs
}

// Find reports whether this user has the workspace here. The path comes from the
// store, which others can write, so nothing else is ever read or removed as a workspace.
func Find(path, id string) (Dir, bool) {
	d := Dir(path)
	for _, name := range []string{".", storeFile, checkpointFile} {
		info, err := os.Lstat(d.path(name))
		if err != nil || d.ID() != id || info.IsDir() != (name == ".") {
			return d, false
		} else if stat, ok := info.Sys().(*syscall.Stat_t); !ok || int(stat.Uid) != os.Getuid() {
			return d, false
		}
	}
	return d, true
}

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

// ID is random.
func (d Dir) ID() string { return filepath.Base(string(d)) }

// Store returns what Create was given.
func (d Dir) Store() string {
	text, _ := os.ReadFile(d.path(storeFile)) // then it is no store's
	return string(text)
}

// Overlay returns the folder for the n-th space.
func (d Dir) Overlay(n int) Overlay { return Overlay(d.path(strconv.Itoa(n))) }

func (d Dir) tryLock(name string) (*os.File, error) {
	file, err := os.Open(d.path(name))
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, file.Close()
	} else if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// TryLock returns nil if the workspace is mounted, or another process is ending it.
func (d Dir) TryLock() (*os.File, error) { return d.tryLock(storeFile) }

// LockCheckpoint waits until no other is under way.
func (d Dir) LockCheckpoint(ctx context.Context) (*os.File, error) {
	for {
		if lock, err := d.tryLock(checkpointFile); lock != nil || err != nil {
			return lock, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(lockPause):
		}
	}
}

// Sync makes all that has been written to its filesystem durable.
func (d Dir) Sync() error {
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := unix.Syncfs(int(dir.Fd())); err != nil {
		return &fs.PathError{Op: "sync", Path: string(d), Err: err}
	}
	return nil
}

// InMemory reports whether it lies on tmpfs, where a write to a mapped page may change no time.
func (d Dir) InMemory() bool {
	var disk unix.Statfs_t
	return unix.Statfs(string(d), &disk) == nil && disk.Type == unix.TMPFS_MAGIC
}

// Remove takes the files that make it a workspace last, so that one which is cut short is found again.
func (d Dir) Remove() error {
	entries, _ := os.ReadDir(string(d)) // RemoveAll reports it
	for _, entry := range entries {
		if entry.IsDir() {
			if err := removeTree(d.path(entry.Name())); err != nil {
				return err
			}
		}
	}
	return os.RemoveAll(string(d))
}

// removeTree also takes the directories whose modes keep their owner out.
func removeTree(path string) error {
	if err := os.RemoveAll(path); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return err
	}
	defer root.Close()
	_ = fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error { // RemoveAll reports what is left
		if err == nil && entry.IsDir() {
			_ = root.Chmod(name, 0o700)
		}
		return nil
	})
	return os.RemoveAll(path)
}

// HasChanges reports whether any of its upper directories has, or may have, something in it.
func (d Dir) HasChanges() bool {
	for n := 0; ; n++ {
		if entries, err := os.ReadDir(d.Overlay(n).Upper()); errors.Is(err, fs.ErrNotExist) {
			return false
		} else if err != nil || len(entries) > 0 {
			return true
		}
	}
}
