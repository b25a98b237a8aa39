package adapter

import (
	"context"
	"io/fs"
	"time"

	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// signalPoll is how often an interrupted caller's signals are looked at. The
// kernel interrupts a request only once, whatever signals follow.
const signalPoll = 50 * time.Millisecond

// awaitStopSignal waits until the request's caller has been told to stop, and reports
// false if the request is under way first. Other signals, such as those that the
// Go runtime sends itself, must not turn a close into EINTR. The signals of a caller in
// another PID namespace cannot be told apart, so it waits for its answer.
func awaitStopSignal(ctx context.Context, proc fs.FS, slot *messages.Slot) bool {
	for slot.Origin.PID != 0 && slot.State() < messages.Running {
		select {
		case <-time.After(signalPoll):
		case <-ctx.Done():
			return false
		}
		if procfs.HasStopSignal(proc, slot.Origin.PID) {
			return true
		}
	}
	return false
}
