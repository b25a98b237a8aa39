package observability

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// maxFailures bounds .errors, and the list that sync gets.
const maxFailures = 256

// Failure is one line of .errors.
type Failure struct {
	Time      Time   `json:"time"`
	ID        string `json:"id"`
	Operation string `json:"op"`
	Path      string `json:"path"`
	Errno     string `json:"errno"`
	Cause     string `json:"cause"`
	Line      int    `json:"line,omitempty"`
	Column    int    `json:"column,omitempty"`
}

// AtClose reports whether the write failed at its close or later, where many
// programs do not look.
func (f Failure) AtClose() bool {
	return slices.ContainsFunc([]messages.Op{messages.OpFlush, messages.OpLateFlush, messages.OpIdleFlush}, func(op messages.Op) bool {
		return op.String() == f.Operation
	})
}

// Unsynced is the failures since the last sync.
type Unsynced struct {
	// Failed may exceed the length of Failures, which has the latest.
	Failed   int       `json:"failed"`
	Failures []Failure `json:"failures"`
}

func (r *Recorder) mutationFailed(s *messages.Slot, err error) {
	weight := messages.WeightOf(err)
	if weight == messages.Quiet || (s.Origin.Tentative && messages.Errno(err) == syscall.EINVAL) {
		describe(r.Log.Trace(), s, err).Msg("request")
		return
	}
	path, id := s.Subject()
	if id == (fabric.OpID{}) {
		id = fabric.NewOpID()
		s.Identify(id)
	}
	f := Failure{Time: Now(), ID: id.String(), Operation: s.Op.String(), Path: path, Errno: messages.ErrnoName(err), Cause: err.Error()}
	if syntax, ok := errors.AsType[*fabric.SyntaxError](err); ok {
		f.Line, f.Column = syntax.Line, syntax.Column
	}
	line, outcome := string(encode(f, "")), OutcomeOf(err)
	r.Update(func(status *Status) {
		if weight != messages.Provisional {
			r.failures.add(unsyncedList, line)
		}
		if weight != messages.Unlisted {
			r.failures.add(errorsList, line)
			status.noteFailure(f, s.Op, outcome)
		}
	})
	if weight != messages.Unlisted {
		r.countOutcome(outcome)
		describe(r.limited.Warn(), s, err).Str("id", f.ID).Msg("write failed")
	}
}

func (s *Status) noteFailure(f Failure, op messages.Op, outcome messages.Stage) {
	if outcome == messages.TimedOutUnknown {
		s.Mutations.Unknown++
	} else {
		outcome = messages.FailedKnown
		s.Mutations.Failed++
	}
	s.LastMutation = &LastMutation{ID: f.ID, Outcome: string(outcome), Errno: &f.Errno}
	if op >= messages.OpWrite && op <= messages.OpIdleFlush {
		s.Writes.FlushErrors++
	}
	s.Writes.LastError, s.Writes.LastErrorAt = &f.Cause, &f.Time
}

// Succeeded records a committed mutation.
func (r *Recorder) Succeeded(id fabric.OpID) {
	last := &LastMutation{ID: id.String(), Outcome: string(messages.Succeeded)}
	r.Update(func(s *Status) {
		s.Mutations.Succeeded++
		s.LastMutation = last
	})
	r.countOutcome(messages.Succeeded)
}

// ErrorsText returns the content of .errors, and when that last changed.
func (r *Recorder) ErrorsText() (string, time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var text strings.Builder
	for _, entry := range r.failures.lists[errorsList] {
		text.WriteString(entry.line)
	}
	return text.String(), cmp.Or(r.failures.changed, r.status.StartedAt.Time)
}

// TakeUnsynced returns the failures since it was last called, as JSON.
func (r *Recorder) TakeUnsynced() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	entries := r.failures.take(unsyncedList)
	report := Unsynced{Failures: make([]Failure, len(entries))}
	for i, entry := range entries {
		_ = json.Unmarshal([]byte(entry.line), &report.Failures[i]) // we encoded it
		report.Failed = int(entry.number)
	}
	return string(encode(report, ""))
}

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
