package watchdog

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Isolated runs calls that can wait in the kernel for a request to be answered.
//
// A thread in such a wait cannot be killed. If it shared the process's table of
// descriptors, a killed child would keep its locks on the store and its link to
// the supervisor, and the request would never be answered. So these calls get a
// thread with a table of its own. They must use bare descriptors, not package os.
type Isolated struct {
	calls chan func()
	start func()
}

// NewIsolated returns one whose thread has only the standard descriptors and some more. The first call starts that.
func NewIsolated(fds ...int) *Isolated {
	i := &Isolated{calls: make(chan func())}
	i.start = sync.OnceFunc(func() {
		// Where this is not permitted, the watchdog still ends a hang.
		_ = isolate(func(fd int) bool { return fd <= unix.Stderr || slices.Contains(fds, fd) }, func() {
			for call := range i.calls {
				call()
			}
		})
	})
	return i
}

// Run returns when the call has.
func (i *Isolated) Run(call func()) {
	i.start()
	done := make(chan struct{})
	i.calls <- func() {
		defer close(done)
		call()
	}
	<-done
}

// Close ends the thread. No call may follow.
func (i *Isolated) Close() { close(i.calls) }

// isolate starts work on a thread with a table of descriptors of its own, which
// holds only those that keep accepts. The thread ends with the work. After an
// error the work runs all the same, with the process's table.
func isolate(keep func(fd int) bool, work func()) error {
	isolated := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: no other goroutine may get this table
		if unix.Gettid() == os.Getpid() {
			// /proc/self/fd shows the first thread's descriptors, so that one must keep them all.
			defer runtime.UnlockOSThread()
			isolated <- isolate(keep, work)
			return
		}
		isolated <- unshareDescriptors(keep)
		work()
	}()
	return <-isolated
}

func unshareDescriptors(keep func(fd int) bool) error {
	const table = "/proc/thread-self/fd/"
	if _, err := os.Stat(table); err != nil {
		return err
	}
	// Containers that forbid unshare allow close_range, which Linux has had since 5.9.
	err := unix.CloseRange(math.MaxInt32, math.MaxInt32, unix.CLOSE_RANGE_UNSHARE)
	if err != nil {
		err = unix.Unshare(unix.CLONE_FILES)
	}
	if err != nil {
		return fmt.Errorf("give a thread its own descriptors: %w", err)
	}
	entries, _ := os.ReadDir(table)
	for _, entry := range entries {
		// The runtime needs its own descriptors on every thread.
		target, err := os.Readlink(table + entry.Name())
		if fd, _ := strconv.Atoi(entry.Name()); err == nil && !keep(fd) && !strings.HasPrefix(target, "anon_inode:[event") {
			_ = unix.Close(fd) // it is a copy
		}
	}
	return nil
}
