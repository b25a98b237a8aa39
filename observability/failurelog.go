package observability

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
)

const (
	errorsList = iota
	unsyncedList
)

type failureEntry struct {
	number  uint64 // from one, within its list
	line    string
	record  ledger.Ref
	atClose bool
}

func newFailureEntry(number uint64, line string, record ledger.Ref) failureEntry {
	var f Failure
	_ = json.Unmarshal([]byte(line), &f) // we encoded it
	return failureEntry{number, line, record, f.AtClose()}
}

// failureLog is the two bounded lists, mirrored in the ledger.
type failureLog struct {
	book    *ledger.Book // nil once the recorder is closed
	lists   [2][]failureEntry
	changed time.Time
}

func openFailureLog(book *ledger.Book) failureLog {
	l := failureLog{book: book}
	for ref, data := range book.All() {
		record := ledger.Record(data)
		list, number := record.NextWord(), record.NextWord()
		l.lists[list] = append(l.lists[list], newFailureEntry(number, record.NextText(), ref))
	}
	for _, list := range l.lists {
		slices.SortFunc(list, func(a, b failureEntry) int { return cmp.Compare(a.number, b.number) })
	}
	return l
}

func (l *failureLog) add(list int, line string) {
	entries := l.lists[list]
	entry := newFailureEntry(1, line, 0)
	if len(entries) > 0 {
		entry.number = entries[len(entries)-1].number + 1
	}
	if l.book != nil {
		entry.record = l.book.Put(ledger.Record{}.Word(uint64(list)).Word(entry.number).Text(line))
	}
	if len(entries) >= maxFailures {
		// Sync must not lose a failure that nobody has seen to those that their callers have.
		oldest := 0
		if list == unsyncedList {
			oldest = max(0, slices.IndexFunc(entries, func(e failureEntry) bool { return !e.atClose }))
		}
		l.forget(entries[oldest : oldest+1])
		entries = slices.Delete(entries, oldest, oldest+1)
	}
	l.lists[list], l.changed = append(entries, entry), time.Now()
}

func (l *failureLog) take(list int) []failureEntry {
	entries := l.lists[list]
	l.lists[list] = nil
	l.forget(entries)
	return entries
}

func (l *failureLog) forget(entries []failureEntry) {
	for i := 0; i < len(entries) && l.book != nil; i++ {
		l.book.Delete(entries[i].record)
	}
}
