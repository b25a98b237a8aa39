package fusegw

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/mounts"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// The functions in this file work on mounts that any process serves. They go
// through the mount itself, so they work inside a sandbox too.

// ErrNotMounted reports a directory that the kernel lists no gateway on.
const ErrNotMounted = mountError(mounts.ErrNotMounted)

// ErrDead reports a mount whose serving processes are gone.
const ErrDead = mountError(mounts.ErrDead)

type mountError string

func (e mountError) Error() string { return string(e) }

// Mounts returns the mount points that the kernel lists, alive or not.
func Mounts() (dirs []string, err error) { return mounts.List() }

// MountOf returns the mount point of the gateway that path lies in.
func MountOf(path string) (string, error) { return mounts.Of(path) }

// ReadStatusText returns the .status document of the mount that path lies in.
func ReadStatusText(ctx context.Context, path string) ([]byte, error) {
	return mounts.StatusText(ctx, path)
}

// ReadStatus returns the status of the mount that path lies in.
func ReadStatus(ctx context.Context, path string) (status Status, err error) {
	text, err := ReadStatusText(ctx, path)
	if err == nil {
		err = json.Unmarshal(text, &status)
	}
	return status, err
}

// Sync is Gateway.Sync for the mount that path lies in.
func Sync(ctx context.Context, path string) (report SyncReport, err error) {
	dir, err := MountOf(path)
	if err != nil {
		return report, err
	}
	texts := make(chan []byte, 1)
	if err := syncMount(ctx, dir); err != nil {
		return report, err
	} else if err := mounts.Call(ctx, dir, func() error {
		text, err := os.ReadFile(filepath.Join(dir, ".sync"))
		texts <- text
		return err
	}); err != nil {
		return report, err
	}
	return report, json.Unmarshal(<-texts, &report)
}

// syncMount leaves the list of failed writes to the next Sync.
func syncMount(ctx context.Context, dir string) error {
	return syncPatiently(ctx, func() error {
		return mounts.Call(ctx, dir, func() error {
			root, err := os.Open(dir)
			if err != nil {
				return err
			}
			return errors.Join(root.Sync(), root.Close())
		})
	}, func() *observability.Workspace {
		status, _ := ReadStatus(ctx, dir) // without it, the first error stands
		return status.Workspace
	})
}

// syncPatiently asks again while a checkpoint outlasts the request's deadline, and gives the cause of one that fails.
func syncPatiently(ctx context.Context, sync func() error, status func() *observability.Workspace) error {
	for {
		err := sync()
		if err == nil || ctx.Err() != nil {
			return err
		}
		switch w := status(); {
		case w != nil && w.LastError != nil:
			return fmt.Errorf("the checkpoint failed, and the changes stay in %s: %s (%w)", w.Dir, *w.LastError, messages.Errno(err))
		case w == nil || !w.Running || !errors.Is(err, syscall.ETIMEDOUT) && !errors.Is(err, messages.ErrTimeout):
			return err
		}
	}
}

// ScanReport is what a Scan has found.
type ScanReport struct {
	// Checked counts the cells, lists and files that the mount had cached.
	Checked  int `json:"checked"`
	Repaired int `json:"repaired"`
}

// Scan has the mount that path lies in compare all that it has cached at and below
// that path with the store, and drop what differs. The path need not exist in it.
func Scan(ctx context.Context, path string) (report ScanReport, err error) {
	dir, err := MountOf(path)
	if err == nil {
		path, err = fusemount.Resolve(path)
	}
	if err != nil {
		return report, err
	}
	texts, wanted := make(chan []byte, 1), path
	if err := mounts.Call(ctx, dir, func() error {
		// The kernel asks only about files and directories, and what is stale may not be there.
		for text := make([]byte, 256); ; path = filepath.Dir(path) {
			size, err := unix.Lgetxattr(path, messages.ScanAttribute, text)
			if path == dir || !slices.Contains([]error{unix.ENOENT, unix.ENOTDIR, unix.ESTALE, unix.ENODATA}, err) {
				texts <- text[:max(size, 0)]
				if err == nil {
					err = unix.Lstat(wanted, new(unix.Stat_t)) // a mistyped path must not look like a clean result
				}
				return err
			}
		}
	}); errors.Is(err, unix.EIO) || errors.Is(err, unix.ETIMEDOUT) {
		return report, fmt.Errorf("%w: the store cannot be read; `fabricfs status %s` says why", err, dir)
	} else if err != nil {
		return report, err
	}
	return report, json.Unmarshal(<-texts, &report)
}
