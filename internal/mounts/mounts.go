// Package mounts finds the gateways' mounts and reads their status. It is apart from package fusegw, so that a provider need not link a gateway.
package mounts

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// StatusTimeout is how long a mount may take to show its .status.
const StatusTimeout = 5 * time.Second

// Error is a reason why a mount cannot be used.
type Error string

// The reasons.
const (
	ErrNotMounted Error = "not a fabricfs mount"
	ErrDead       Error = "its server is gone; unmount it, or mount it again"
)

func (e Error) Error() string { return string(e) }

// Is goes by the text, since package fusegw has the same errors under a type of its own.
func (e Error) Is(target error) bool { return target.Error() == string(e) }

// List returns the mount points that the kernel lists, alive or not.
func List() (dirs []string, err error) {
	entries, err := fusemount.List()
	for _, entry := range entries {
		if !entry.Bound {
			dirs = append(dirs, entry.Dir)
		}
	}
	return dirs, err
}

// Of returns the mount point of the gateway that path lies in.
func Of(path string) (string, error) {
	resolved, err := fusemount.Resolve(path)
	if err != nil {
		return "", err
	}
	dirs, err := List()
	innermost := ""
	for _, dir := range dirs {
		if fusemount.Within(dir, resolved) && len(dir) > len(innermost) {
			innermost = dir
		}
	}
	if innermost == "" {
		innermost = rootByContent(resolved)
	}
	if innermost != "" {
		return innermost, nil
	} else if err == nil {
		err = fmt.Errorf("%s is %w; `fabricfs status` lists those there are", path, ErrNotMounted)
	}
	return "", err
}

// rootByContent finds a mount that reaches a sandbox as another type of
// filesystem, as in gVisor. Only a root has a .sync that it does not list.
func rootByContent(path string) string {
	for dir := path; ; dir = filepath.Dir(dir) {
		if _, err := os.Lstat(filepath.Join(dir, ".sync")); err == nil {
			entries, unlisted := os.ReadDir(dir)
			_, err := os.Lstat(filepath.Join(dir, ".status"))
			if err == nil && unlisted == nil && !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() == ".sync" }) {
				return dir
			}
		}
		if dir == filepath.Dir(dir) {
			return ""
		}
	}
}

// Call runs a system call on a mount, and stops waiting when the context
// ends. The call itself cannot be cancelled.
func Call(ctx context.Context, dir string, call func() error) error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		if errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED) {
			return fmt.Errorf("%s: %w", dir, ErrDead)
		}
		return err
	case <-ctx.Done():
		return fmt.Errorf("%s does not answer: %w", dir, ctx.Err())
	}
}

// StatusText returns the .status document of the mount that path lies in.
func StatusText(ctx context.Context, path string) ([]byte, error) {
	dir, err := Of(path)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, StatusTimeout)
	defer cancel()
	texts := make(chan []byte, 1)
	if err := Call(ctx, dir, func() error {
		text, err := os.ReadFile(filepath.Join(dir, ".status"))
		if errors.Is(err, syscall.ESTALE) { // its server was replaced in mid-read
			text, err = os.ReadFile(filepath.Join(dir, ".status"))
		}
		texts <- text
		return err
	}); err != nil {
		return nil, err
	}
	return <-texts, nil
}
