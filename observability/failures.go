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
			r.failures.add(unsyncedList, line, f.AtClose(), s.Origin.UID)
		}
		if weight != messages.Unlisted {
			r.failures.add(errorsList, line, f.AtClose(), s.Origin.UID)
			status.noteFailure(f, s.Op, outcome)
			*r.resultsOf(s.Origin.UID) = userResults{status.LastMutation, &f.Cause, &f.Time}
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

// NoteUnknown records what is known of a commit whose caller was told nothing.
func (r *Recorder) NoteUnknown(id fabric.OpID, settled Settlement) {
	r.Update(func(s *Status) { s.noteUnknown(id.String(), settled) })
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
	return r.errorsText(func(*failureEntry) bool { return true })
}

func (r *Recorder) errorsText(shows func(*failureEntry) bool) (string, time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var text strings.Builder
	for _, entry := range r.failures.lists[errorsList] {
		if shows(entry) {
			text.WriteString(entry.line)
		}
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
