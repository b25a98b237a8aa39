package ledger

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRecordsOutliveTheirWriterAndSlotsAreReused(t *testing.T) {
	file, err := NewFile()
	require.NoError(t, err)
	defer file.Close()
	random, model := rand.New(rand.NewPCG(1, 1)), map[Ref][]byte{}
	for life := range 20 {
		l, err := Map(file)
		require.NoError(t, err)
		book, found := l.Open(Nodes), map[Ref][]byte{}
		for ref, record := range book.All() {
			found[ref] = bytes.Clone(record)
		}
		require.Equal(t, model, found)
		require.Equal(t, uint64(life+1), book.Counter(3).Add(1))
		var refs []Ref
		for ref := range book.All() {
			refs = append(refs, ref)
		}
		for i := range 500 {
			if len(refs) > 50 {
				victim := random.IntN(len(refs))
				book.Delete(refs[victim])
				delete(model, refs[victim])
				refs = append(refs[:victim], refs[victim+1:]...)
			}
			record := bytes.Repeat([]byte{byte(i)}, random.IntN(1000))
			refs = append(refs, book.Put(record))
			model[refs[len(refs)-1]] = record
		}
		require.Less(t, book.end, Ref(200<<10))
		require.NoError(t, l.Close())
	}
}

func TestAReplacedWriterCannotWrite(t *testing.T) {
	l, err := NewPrivate()
	require.NoError(t, err)
	defer l.Close()
	old := l.Open(Pins)
	ref := old.Put(Record{}.Word(7).Text("name"))
	fresh := l.Open(Pins)
	require.Panics(t, func() { old.Delete(ref) })
	require.Panics(t, func() { old.Put(nil) })
	require.Equal(t, uint64(7), fresh.Field(ref, 0).Load())
}
