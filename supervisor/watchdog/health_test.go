package watchdog

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestSixBadLooksInARowCondemnAChild(t *testing.T) {
	for want, c := range map[string]struct {
		beats, unread bool
		read, checks  uint64
	}{
		"":                                    {beats: true, checks: 1}, // it is idle
		"the serving process stopped beating": {},
		"the serving process beats but takes no requests": {beats: true, unread: true, checks: 1},
		"the serving process beats but is deadlocked":     {beats: true, unread: true, read: 1},
	} {
		var (
			h     health
			last  Beat
			found []string
		)
		for i := range 12 {
			if i == 5 { // one good look starts the count again
				last.Read, last.Checks = last.Read+1, last.Checks+1
				h.beat(last)
			} else if c.beats {
				last.Read, last.Checks = last.Read+c.read, last.Checks+c.checks
				h.beat(last)
			}
			found = append(found, h.check(c.unread))
		}
		require.Equal(t, append(make([]string, 11), want), found)
	}
}

func TestACrashLoopBacksOffAndGivesUpUnlessAChildServesForAWhile(t *testing.T) {
	var (
		loop  crashLoop
		waits []time.Duration
	)
	recordExit := loop.recordExit
	for wait, again := recordExit(time.Time{}); again; wait, again = recordExit(time.Time{}) {
		waits = append(waits, wait)
	}
	require.Equal(t, []time.Duration{0, 0, 40 * time.Millisecond, 160 * time.Millisecond, 640 * time.Millisecond, 2 * time.Second, 2 * time.Second}, waits)
	wait, again := recordExit(time.Now().Add(-time.Minute))
	require.True(t, again)
	require.Zero(t, wait)
}
