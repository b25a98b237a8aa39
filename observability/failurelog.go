package observability

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
)

const (
	errorsList = iota
	unsyncedList
)

type failureEntry struct {
	ledger.Row
	list    int
	number  uint64 // from one, within its list
	line    string
	atClose bool
	user    uint32
}

// failureLog is the two bounded lists, mirrored in the ledger.
type failureLog struct {
	table   *ledger.Table[*failureEntry] // nil once the recorder is closed
	lists   [2][]*failureEntry
	changed time.Time
}

func openFailureLog(section *ledger.Section) failureLog {
	l := failureLog{table: new(ledger.OpenTable[*failureEntry](section))}
	for _, entry := range l.table.Load() {
		l.lists[entry.list] = append(l.lists[entry.list], entry)
	}
	for _, list := range l.lists {
		slices.SortFunc(list, func(a, b *failureEntry) int { return cmp.Compare(a.number, b.number) })
	}
	return l
}

func (l *failureLog) add(list int, line string, atClose bool, user uint32) {
	entries, entry := l.lists[list], &failureEntry{list: list, number: 1, line: line, atClose: atClose, user: user}
	if len(entries) > 0 {
		entry.number = entries[len(entries)-1].number + 1
	}
	if l.table != nil {
		l.table.Save(entry)
	}
	if len(entries) >= maxFailures {
		// Failures that callers have seen must not push an unseen one out of sync's list.
		oldest := 0
		if list == unsyncedList {
			oldest = max(0, slices.IndexFunc(entries, func(e *failureEntry) bool { return !e.atClose }))
		}
		l.forget(entries[oldest : oldest+1])
		entries = slices.Delete(entries, oldest, oldest+1)
	}
	l.lists[list], l.changed = append(entries, entry), time.Now()
}

func (l *failureLog) take(list int) []*failureEntry {
	entries := l.lists[list]
	l.lists[list] = nil
	l.forget(entries)
	return entries
}

func (l *failureLog) forget(entries []*failureEntry) {
	for i := 0; i < len(entries) && l.table != nil; i++ {
		l.table.Delete(entries[i])
	}
}
