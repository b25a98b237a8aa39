package keyqueue_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/machine/keyqueue"
)

// The model is a list of items for each key, and a scan for those that may run.
func TestQueuesMatchANaiveModelWithinTheirLimits(t *testing.T) {
	const keys, limit, perGroup = 6, 3, 2
	var (
		waiting        [keys][]int
		active, blocks [keys]int // an item is never zero
	)
	queues := keyqueue.New[int, int](keyqueue.Limits[int]{Active: limit, PerGroup: perGroup, Group: func(key int) string { return strconv.Itoa(key % 2) }})
	random := rand.New(rand.NewPCG(1, 1))
	for item := 1; item < 20000; item++ {
		var inGroup [2]int
		for key, running := range active {
			inGroup[key%2] += min(running, 1)
		}
		require.Equal(t, inGroup[0]+inGroup[1], queues.Active())
		switch key, action := random.IntN(keys), random.IntN(10); {
		case action < 2:
			waiting[key] = append(waiting[key], item)
			require.Equal(t, len(waiting[key]), queues.Push(key, item))
		case action < 4:
			queues.Remove(active[key])
			active[key] = 0
		case action == 4 && active[key] != 0:
			queues.Requeue(key, active[key])
			waiting[key], active[key] = slices.Insert(waiting[key], 0, active[key]), 0
		case action == 5 && len(waiting[key]) > 0:
			i := random.IntN(len(waiting[key]))
			queues.Remove(waiting[key][i])
			waiting[key] = slices.Delete(waiting[key], i, i+1)
		case action == 6 && blocks[key] <= random.IntN(2):
			queues.Block(key)
			blocks[key]++
		case (action == 6 || action == 7) && blocks[key] > 0:
			queues.Unblock(key)
			blocks[key]--
		default:
			mayRun := map[int]int{}
			for key, items := range waiting {
				if len(items) > 0 && active[key]+blocks[key] == 0 && inGroup[key%2] < perGroup && inGroup[0]+inGroup[1] < limit {
					mayRun[items[0]] = key
				}
			}
			next, found := queues.Next()
			require.Equal(t, len(mayRun) > 0, found)
			if found {
				require.Contains(t, mayRun, next)
				active[mayRun[next]], waiting[mayRun[next]] = next, waiting[mayRun[next]][1:]
			}
		}
	}
}

func TestKeysTakeTurns(t *testing.T) {
	queues := keyqueue.New[byte, string](keyqueue.Limits[byte]{Active: 1})
	for _, item := range []string{"a1", "a2", "a3", "b1", "b2", "c1"} {
		queues.Push(item[0], item)
	}
	var order []string
	for item, found := queues.Next(); found; item, found = queues.Next() {
		order = append(order, item)
		queues.Remove(item)
	}
	require.Equal(t, []string{"a1", "b1", "c1", "a2", "b2", "a3"}, order)
}

type upload int

func (u upload) MayStall() bool { return u >= 0 }

func TestItemsThatMayStallLeaveRoomForTheOthers(t *testing.T) {
	queues := keyqueue.New[int, upload](keyqueue.Limits[int]{Active: 5, PerGroup: 3, Reserved: 1, Group: func(key int) string { return strconv.Itoa(key / 10) }})
	started := func() (items []upload) {
		for item, found := queues.Next(); found; item, found = queues.Next() {
			items = append(items, item)
		}
		return items
	}
	for _, key := range []int{0, 1, 2, 10, 11, 20} {
		queues.Push(key, upload(key))
	}
	require.Equal(t, []upload{0, 1, 10, 11}, started())
	queues.Push(3, -1)
	require.Equal(t, []upload{-1}, started())
	queues.Remove(-1)
	queues.Remove(0)
	require.Equal(t, []upload{2}, started())
}
