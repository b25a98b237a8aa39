package watchdog

import "time"

const (
	// The watchdog period spans this many health checks of the child.
	checksPerPeriod = 10
	// maxFailedChecks is how many failed checks in a row get the child killed. The rest of the period
	// is for the dump and the replacement. Counting checks, not time, spares a
	// child when the whole machine was paused.
	maxFailedChecks = 6
)

// health tracks a child's heartbeats.
type health struct {
	latest, lastChecked Beat
	heard               bool
	// The failed checks in a row, by symptom.
	silent, notReading, unresponsive int
}

func (h *health) beat(b Beat) { h.latest, h.heard = b, true }

// check is told whether the kernel holds requests that nobody has read, and
// returns the child's symptom, or "" if it is healthy.
func (h *health) check(unread bool) string {
	count := func(bad bool, checks *int) bool {
		*checks++
		if !bad {
			*checks = 0
		}
		return *checks >= maxFailedChecks
	}
	silent := count(!h.heard, &h.silent)
	notReading := count(unread && h.latest.Read == h.lastChecked.Read, &h.notReading)
	unresponsive := count(h.latest.Checks == h.lastChecked.Checks, &h.unresponsive)
	h.lastChecked, h.heard = h.latest, false
	switch {
	case silent:
		return "the serving process stopped beating"
	case notReading:
		return "the serving process beats but takes no requests"
	case unresponsive:
		return "the serving process beats but is deadlocked"
	}
	return ""
}

// A crash loop is measured in strikes. A child that serves for steadyAfter
// clears them.
const (
	steadyAfter           = time.Second
	strikesForEarlyExit   = 1
	strikesForFailedStart = 4 // a child that never served
	freeStrikes           = 8
	strikesToGiveUp       = 32
	firstRestartWait      = 10 * time.Millisecond
	lastRestartWait       = 2 * time.Second
)

type crashLoop struct{ strikes int }

// recordExit records the exit of a child, which never served if since is zero. It
// returns how long to wait before the next, and false if it is time to give up.
func (c *crashLoop) recordExit(since time.Time) (time.Duration, bool) {
	switch {
	case since.IsZero():
		c.strikes += strikesForFailedStart
	case time.Since(since) < steadyAfter:
		c.strikes += strikesForEarlyExit
	default:
		c.strikes = 0
	}
	if c.strikes <= freeStrikes {
		return 0, true
	}
	return min(firstRestartWait<<((c.strikes-freeStrikes)/2), lastRestartWait), c.strikes < strikesToGiveUp
}
