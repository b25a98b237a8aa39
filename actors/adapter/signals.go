package adapter

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// signalPoll is how often an interrupted caller's signals are looked at. The
// kernel interrupts a request only once, whatever signals follow.
const signalPoll = 50 * time.Millisecond

// wantsOut waits until the request's caller has been told to stop, and reports
// false if the request is under way first. Other signals, such as those that the
// Go runtime sends itself, must not turn a close into EINTR.
func wantsOut(ctx context.Context, slot *messages.Slot) bool {
	for slot.State() < messages.Running {
		select {
		case <-time.After(signalPoll):
		case <-ctx.Done():
			return false
		}
		if toldToStop(slot.Origin.PID) {
			return true
		}
	}
	return false
}

func toldToStop(thread uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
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
