package monitor

import (
	"fmt"
	"os"
	"os/signal"
	"strings"

	"golang.org/x/sys/unix"
)

// followStops stops the whole job when the workload alone has stopped, as a shell
// does on suspend: the shell that started the run would otherwise wait for ever.
// When the job goes on, the workload does, with the terminal if it had that.
func followStops(workload int, ended <-chan struct{}) {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return // there is no job control
	}
	defer terminal.Close()
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGCHLD, unix.SIGCONT)
	defer signal.Stop(signals)
	foreground := func() int {
		group, _ := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
		return group
	}
	for followed, hadTerminal := false, false; ; {
		select {
		case <-ended:
			return
		case s := <-signals:
			if group, _ := unix.Getpgid(workload); s == unix.SIGCHLD && !followed && stopped(workload) {
				followed, hadTerminal = true, foreground() == group
				_ = unix.Kill(0, unix.SIGTSTP)
			} else if s == unix.SIGCONT && followed && group > 1 {
				if followed = false; hadTerminal && foreground() == unix.Getpgrp() {
					_ = unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPGRP, group)
				}
				_ = unix.Kill(-group, unix.SIGCONT)
			}
		}
	}
}

func stopped(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.HasPrefix(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), " T")
}
