package procfs

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"syscall"
)

// HasStopSignal reports whether a thread has a signal pending that usually ends a program.
func HasStopSignal(proc fs.FS, thread uint32) bool {
	status, err := fs.ReadFile(proc, fmt.Sprintf("%d/status", thread))
	if err != nil {
		return false
	}
	var stopping uint64
	for _, signal := range [...]syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGKILL, syscall.SIGALRM, syscall.SIGTERM} {
		stopping |= 1 << (signal - 1)
	}
	for line := range strings.Lines(string(status)) {
		if name, mask, _ := strings.Cut(line, ":"); name == "SigPnd" || name == "ShdPnd" {
			if pending, _ := strconv.ParseUint(strings.TrimSpace(mask), 16, 64); pending&stopping != 0 {
				return true
			}
		}
	}
	return false
}
