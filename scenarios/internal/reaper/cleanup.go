package reaper

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

const (
	// gracePeriod lets PostgreSQL free its shared memory.
	gracePeriod = time.Second
	limit       = 30 * time.Second
	pollEvery   = 20 * time.Millisecond
	checkEvery  = 250 * time.Millisecond
)

// awaitTests collects children until the tests or the parent have ended, and returns the exit code.
func awaitTests(pid int, dir string, childEnded <-chan os.Signal, parentGone <-chan struct{}) int {
	for tick := time.Tick(checkEvery); ; {
		ended, _ := collect()
		if status, ok := ended[pid]; ok && status.Signaled() {
			return 128 + int(status.Signal())
		} else if ok {
			return status.ExitStatus()
		}
		select {
		case <-parentGone:
			return 1
		case <-childEnded:
		case <-tick:
			// A process that dies in a call to a mount of its own waits for that mount forever.
			if _, exiting := inspect(pid); exiting {
				unmountAll(dir)
			}
		}
	}
}

// collect returns the children that have ended, and whether there are others.
func collect() (ended map[int]syscall.WaitStatus, others bool) {
	for ended = map[int]syscall.WaitStatus{}; ; {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
		if pid <= 0 {
			return ended, err != syscall.ECHILD
		}
		ended[pid] = status
	}
}

// inspect returns a process's parent, and whether its first thread has exited or is being killed.
func inspect(pid int) (parent int, exiting bool) {
	const exitingFlag = 0x4 // PF_EXITING
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) < 29 {
		return 0, false
	}
	parent, _ = strconv.Atoi(fields[1])
	flags, _ := strconv.ParseUint(fields[6], 10, 64)
	pending, _ := strconv.ParseUint(fields[28], 10, 64)
	return parent, flags&exitingFlag != 0 || pending&(1<<(syscall.SIGKILL-1)) != 0
}

// children returns this process's own. Their IDs cannot be reused until it collects them.
func children() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if parent, _ := inspect(pid); parent == os.Getpid() {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

// unmountAll aborts and detaches the mounts under dir, and returns those that it found.
func unmountAll(dir string) (found []string) {
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	for _, m := range slices.Backward(mounts) {
		found = append(found, m.Mountpoint)
		if m.FSType == fusemount.FSType {
			_ = fusemount.Entry{Dir: m.Mountpoint, Connection: m.Minor}.Abort() // the next round sees what is left
		}
		_ = fusemount.Unmount(m.Mountpoint, true)
	}
	return found
}

// cleanUp ends all descendants, a generation in each round, and removes dir.
func cleanUp(dir string) error {
	for start := time.Now(); ; time.Sleep(pollEvery) {
		signal := unix.SIGTERM
		if time.Since(start) > gracePeriod {
			signal = unix.SIGKILL
		}
		pids := children()
		for _, pid := range pids {
			_ = unix.Kill(pid, signal) // it may have ended
		}
		mounts := unmountAll(dir)
		if _, others := collect(); !others && len(pids)+len(mounts) == 0 {
			return os.RemoveAll(dir)
		} else if time.Since(start) > limit {
			return fmt.Errorf("the processes %v and the mounts %q are left", pids, mounts)
		}
	}
}
