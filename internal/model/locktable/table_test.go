package locktable_test

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/locktable"
)

// The model has a mode for each owner and byte.
func TestRangesMatchAByteByByteModel(t *testing.T) {
	const owners, bytes, free, shared, exclusive = 3, 12, 0, 1, 2
	var (
		model [owners][bytes]int
		table locktable.Table
	)
	random := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		owner, mode, start := random.IntN(owners), random.IntN(3), random.IntN(bytes)
		end := start + random.IntN(bytes-start)
		want := locktable.Held{Lock: fabric.Lock{Exclusive: mode == exclusive, Start: int64(start), End: int64(end)}, Owner: uint64(owner)}
		blocked, downgrades := false, false
		for at := start; at <= end; at++ {
			for other := range owners {
				blocked = blocked || other != owner && model[other][at] != free && max(mode, model[other][at]) == exclusive
			}
			downgrades = downgrades || mode == shared && model[owner][at] == exclusive
		}
		if mode == free {
			table = table.Without(want.Owner, want.Lock)
		} else {
			require.Equal(t, blocked, len(table.Blockers(want)) > 0)
			if blocked {
				continue
			}
			require.Equal(t, downgrades, table.Downgrades(want))
			table = table.With(want)
		}
		for at := start; at <= end; at++ {
			model[owner][at] = mode
		}
		var held [owners][bytes]int
		for _, h := range table {
			for at := h.Start; at <= h.End; at++ {
				held[h.Owner][at] += map[bool]int{false: shared, true: exclusive}[h.Exclusive]
			}
		}
		require.Equal(t, model, held)
	}
}

func TestNeighboursMergeAndKindsDoNotMeet(t *testing.T) {
	at := func(start, end int64) locktable.Held {
		return locktable.Held{Lock: fabric.Lock{Exclusive: true, Start: start, End: end}}
	}
	table := locktable.Table{}.With(at(0, 4)).With(at(10, 14)).With(at(5, 9))
	require.Equal(t, locktable.Table{at(0, 14)}, table)
	flock := at(0, 14)
	flock.Flock, flock.Owner = true, 1
	require.Empty(t, table.Blockers(flock))
}
