package fusegw

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/mounts"
	"github.com/fabricfs/fabricfs/internal/workspace"
)

// Unmount takes the mount off dir, and waits for its supervisor to finish. A
// mount in use is refused unless force is set; its users then lose it.
func Unmount(ctx context.Context, dir string, force bool) error {
	resolved, err := fusemount.Resolve(dir)
	if err != nil {
		return err
	}
	entry, found, err := fusemount.Find(resolved)
	if err != nil {
		return err
	} else if !found {
		return fmt.Errorf("%s is %w; `fabricfs status` lists those there are", dir, ErrNotMounted)
	}
	status, unanswered := ReadStatus(ctx, resolved)
	supervisor := findSupervisor(status, entry)
	if supervisor != nil {
		defer supervisor.Close()
	}
	if force && unanswered != nil {
		_ = entry.Abort() // frees the callers of a hung mount, where permitted
		return entry.Detach()
	}
	if status.Workspace != nil && !force {
		err = unmountWorkspace(ctx, resolved)
	} else {
		err = whileBusy(ctx, func() error { return fusemount.Unmount(resolved, force || errors.Is(unanswered, ErrDead)) })
	}
	if errors.Is(err, fusemount.ErrBusy) {
		return fmt.Errorf("%s is in use; leave it and close its files, or pass --force", dir)
	} else if err != nil || supervisor == nil {
		return err
	}
	if force {
		_ = unix.PidfdSendSignal(int(supervisor.Fd()), unix.SIGTERM, nil, 0) // it may have ended already
	}
	return awaitExit(ctx, supervisor, status, force)
}

// unmountWorkspace makes a checkpoint once nobody can change the files. If anything fails, all stays mounted.
func unmountWorkspace(ctx context.Context, dir string) error {
	var finish func(keepOff bool) error
	err := whileBusy(ctx, func() (err error) {
		finish, err = workspace.Unmount(dir)
		return err
	})
	if err != nil {
		return err
	}
	if err = syncMount(ctx, dir); err == nil {
		err = whileBusy(ctx, func() error { return fusemount.Unmount(dir, false) })
	} else {
		err = fmt.Errorf("%w; --force unmounts all the same", err)
	}
	return errors.Join(err, finish(err == nil))
}

// whileBusy allows for files that were closed a moment ago.
func whileBusy(ctx context.Context, unmount func() error) error {
	const tries, pause = 10, 20 * time.Millisecond
	err := unmount()
	for i := 0; i < tries && errors.Is(err, fusemount.ErrBusy) && ctx.Err() == nil; i++ {
		time.Sleep(pause)
		err = unmount()
	}
	return err
}

// findSupervisor returns a pidfd, or nil. The number in .status means nothing in
// another PID namespace, so the process must also hold a FUSE device. A mount
// that is also bound elsewhere is to go on, and has none.
func findSupervisor(status Status, entry fusemount.Entry) *os.File {
	entries, _ := fusemount.List()
	for _, other := range entries {
		if other.Connection == entry.Connection && other != entry {
			return nil
		}
	}
	pid := status.Process.SupervisorPID
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil
	}
	pidfd := os.NewFile(uintptr(fd), "supervisor")
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, link := range links {
		if target, _ := os.Readlink(link); target == "/dev/fuse" && sameMountNamespace(pid) {
			return pidfd
		}
	}
	_ = pidfd.Close()
	return nil
}

func sameMountNamespace(pid int) bool {
	ours, _ := os.Readlink("/proc/self/ns/mnt")
	theirs, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", pid))
	return err == nil && ours == theirs
}

// awaitExit waits only briefly for a mount that is not draining: a container may still
// have it, and keeps it.
func awaitExit(ctx context.Context, supervisor *os.File, status Status, force bool) error {
	const step = 50 * time.Millisecond
	limit := mounts.StatusTimeout
	if force || status.Mutations.InFlight+status.Mutations.Queued > 0 {
		limit += time.Duration(status.Deadlines.CellWriteMs) * time.Millisecond
	}
	for end := time.Now().Add(limit); time.Now().Before(end) && ctx.Err() == nil; {
		if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(supervisor.Fd()), Events: unix.POLLIN}}, int(step.Milliseconds())); ready > 0 {
			break
		}
	}
	return ctx.Err()
}
