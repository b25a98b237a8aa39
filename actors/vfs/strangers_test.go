package vfs

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
)

func TestCallersWithoutAnIDAreEachSentBackOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const old, replacement, unrelated = 1, 2, 3
		var s strangers
		arrives := func() *messages.Slot {
			time.Sleep(time.Millisecond)
			return &messages.Slot{Started: time.Now()}
		}
		first, second := arrives(), arrives()
		time.Sleep(time.Millisecond)
		require.False(t, s.admit(first, old, true))
		require.False(t, s.admit(second, old, true), "it came too early to be the retry")
		require.True(t, s.admit(arrives(), unrelated, false))
		for range 2 {
			s.noteLookup(arrives(), replacement)
			require.True(t, s.admit(arrives(), replacement, false))
		}
		require.False(t, s.admit(arrives(), replacement, true), "both retries are over")

		for range 2 {
			require.True(t, s.admit(arrives(), replacement, true), "either may be the retry")
		}
		time.Sleep(mixUpGrace)
		require.False(t, s.admit(arrives(), replacement, true))
	})
}
