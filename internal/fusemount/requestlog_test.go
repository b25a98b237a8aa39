package fusemount

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/ledger"
)

func TestASuccessorLearnsOfTheClosesThatWereInFlight(t *testing.T) {
	const old, flushed, released, unseen = 2, 1000, 1002, 1004
	for _, lost := range []uint64{released, unseen} {
		l, err := ledger.NewPrivate()
		require.NoError(t, err)
		first := recoverLog(l.Open(ledger.Requests), func(uint64) bool { return false })
		for _, unique := range []uint64{old, flushed, released} {
			first.Saw(unique)
			first.Opened(unique, Closing{OpenFile{1, unique}, unique == released}, func() bool { return true })
		}
		open := map[uint64]bool{lost: true}
		next := recoverLog(l.Open(ledger.Requests), func(unique uint64) bool {
			defer delete(open, unique)
			return open[unique]
		})
		require.Empty(t, open)
		require.Equal(t, []OpenFile{{1, released}}, next.Released)
		require.Equal(t, map[uint64][]OpenFile{unseen: {{1, flushed}}}[lost], next.MaybeReleased)
		require.NoError(t, l.Close())
	}
}
