package ledger

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

type part struct {
	key   string
	flags [3]bool
}

type sample struct {
	Row
	id       int64
	small    uint8
	when     time.Time
	never    time.Time
	parts    []part
	data     []byte
	unlisted *int `ledger:"-"`
}

type note struct {
	Row
	text string
}

func private(t *testing.T) *Ledger {
	l, err := NewPrivate()
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, l.Close()) })
	return l
}

func TestRecordsOutliveTheirWriterAndBlocksAreReused(t *testing.T) {
	file, err := NewFile()
	require.NoError(t, err)
	defer file.Close()
	random, want := rand.New(rand.NewPCG(1, 1)), []*sample{}
	for process := range 20 {
		l, err := Map(file)
		require.NoError(t, err)
		section := l.Open(Handles)
		notes, samples := OpenTable[*note](section), OpenTable[*sample](section)
		require.ElementsMatch(t, want, samples.Load())
		require.Len(t, notes.Load(), process)
		require.Equal(t, uint64(process+1), section.Counter(3).Add(1))
		notes.Save(&note{text: "one more"})
		for i := range 500 {
			if victim := random.IntN(100); victim < len(want) {
				samples.Delete(want[victim])
				want = slices.Delete(want, victim, victim+1)
			}
			want = append(want, &sample{id: -int64(i), never: time.Time{}, unlisted: nil})
			samples.Save(want[len(want)-1])
			s := want[random.IntN(len(want))]
			s.small, s.when, s.data = uint8(i), time.Unix(int64(i)<<33, 7), slices.Repeat([]byte{byte(i)}, 1+random.IntN(1000))
			s.parts = append(s.parts[:len(s.parts)%3], part{strings.Repeat("k", i%5), [3]bool{1: true}})
			samples.Save(s)
		}
		require.Less(t, section.end, offset(300<<10))
		require.NoError(t, l.Close())
	}
}

func TestACrashAtAnyStepLeavesTheOldRecordOrTheNew(t *testing.T) {
	for crashAt, want := range []string{"old", "new"} {
		l := private(t)
		table, n := OpenTable[*note](l.Open(Locks)), &note{text: "old"}
		table.Save(n)
		steps := 0
		l.BeforeWrite = func() {
			if steps == crashAt {
				panic("crash")
			}
			steps++
		}
		n.text = "new"
		require.Panics(t, func() { table.Save(n) })
		found := OpenTable[*note](l.Open(Locks)).Load()
		require.Len(t, found, 1)
		require.Equal(t, want, found[0].text)
	}
}

func TestAReplacedWriterCannotWrite(t *testing.T) {
	l := private(t)
	old, n := OpenTable[*note](l.Open(Locks)), &note{text: "kept"}
	old.Save(n)
	fresh := OpenTable[*note](l.Open(Locks))
	require.Panics(t, func() { old.Delete(n) })
	require.Panics(t, func() { old.Save(&note{}) })
	require.Equal(t, []*note{n}, fresh.Load())
}

func TestLayoutNamesWhatIsKeptAndAPointerIsRefused(t *testing.T) {
	l := private(t)
	OpenTable[*sample](l.Open(Failures))
	require.Equal(t, "1 id int64, small uint8, when time, never time, parts [key string, flags array], data [uint8]\n", l.Layout())
	type bad struct {
		Row
		Next *note
	}
	require.Panics(t, func() { OpenTable[*bad](l.Open(Failures)) })
}

func mappedBytes(l *Ledger) (total int) {
	for id := range l.memory.mapped {
		for _, memory := range l.memory.mapped[id] {
			total += len(memory)
		}
	}
	return total
}

func TestAddressSpaceFollowsUseAndRecordsSpanSegments(t *testing.T) {
	file, err := NewFile()
	require.NoError(t, err)
	defer file.Close()
	var want []*note
	for process := range 3 {
		l, err := Map(file)
		require.NoError(t, err)
		require.Equal(t, int(sections)<<firstSegmentBits, mappedBytes(l))
		table := OpenTable[*note](l.Open(Handles))
		require.ElementsMatch(t, want, table.Load())
		for i, size := range []int{10, 300 << 10, 300 << 10, 3 << 20, 10, 100 << 10} {
			want = append(want, &note{text: strings.Repeat(string(rune('a'+6*process+i)), size)})
			table.Save(want[len(want)-1])
		}
		require.Less(t, mappedBytes(l), 48<<20)
		require.NoError(t, l.Close())
	}
}

func TestASectionHoldsTwoGibibytes(t *testing.T) {
	const block = 128 << 20
	l := private(t)
	section := l.Open(Handles)
	for range sectionSize/block - 1 {
		section.allocate(block - wordSize)
	}
	require.PanicsWithValue(t, "ledger: the section is full", func() { section.allocate(block - wordSize) })
	require.Len(t, l.Open(Handles).free[27], sectionSize/block-1)
}
