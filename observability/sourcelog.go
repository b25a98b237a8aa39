package observability

import (
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// maxSourceLogs bounds the pieces whose last failure is remembered.
const maxSourceLogs = 256

type sourceLog struct {
	*layout.PatternError
	at time.Time
}

// NoteSourceError puts the failure of a pattern in its piece's error.log. It
// ignores any other error.
func (r *Recorder) NoteSourceError(err error) {
	failure, ok := errors.AsType[*layout.PatternError](err)
	if !ok {
		return
	}
	r.ClearSourceLog(failure.Piece)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sourceLogs = append(r.sourceLogs[max(0, len(r.sourceLogs)+1-maxSourceLogs):], sourceLog{failure, time.Now()})
}

// ClearSourceLog empties a piece's error.log.
func (r *Recorder) ClearSourceLog(piece fabric.PieceID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sourceLogs = slices.DeleteFunc(r.sourceLogs, func(l sourceLog) bool { return l.Piece == piece })
}

// SourceLog returns a piece's error.log, and when that was written. A failure
// from before this revision of the source does not count.
func (r *Recorder) SourceLog(source fabric.Cell) (string, time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.sourceLogs {
		if l.Piece == source.Ref.Piece && l.Source == source.Version {
			return l.Detail + "\n", l.at
		}
	}
	return "", source.Value.ModTime(nil)
}
