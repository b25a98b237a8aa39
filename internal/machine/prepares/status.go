package prepares

import (
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const maxDiagnostics = 50

// Status returns what .status shows.
func (w *Machine) Status() observability.CFCStatus {
	counts, records := map[status]int{}, make([]observability.WritebackRecord, len(w.records))
	for i, r := range w.records {
		counts[r.Status]++
		records[i] = observability.WritebackRecord{
			Status: string(r.Status), Operation: string(r.prepare.Operation), OperationID: r.ID, Name: r.prepare.Name, Inode: r.Inode,
			ExpectedGeneration: r.prepare.Generation, Diagnostics: []string{}, UpdatedAt: observability.Time{Time: r.UpdatedAt},
		}
		if r.Diagnostic != "" {
			records[i].Diagnostics = []string{r.Diagnostic}
		}
	}
	s := w.status
	s.Quarantine.Held, s.Writeback.Records = len(w.quarantine), records
	s.Writeback.Counts = observability.WritebackCounts{
		PendingPrepare: counts[pending], MutationApplied: counts[applied], RunnerCommitFailed: counts[commitFailed],
		StaleGeneration: counts[stale], MalformedPrepare: counts[malformed],
		ReadyForExactRecomputation: counts[ready], FinalizedPendingCleanup: counts[finalized],
	}
	return s
}

// diagnose notes why a request was refused or, in observe mode, would have been.
func (w *Machine) diagnose(slot *messages.Slot, err error) {
	path, _ := slot.Subject()
	w.note(fmt.Sprintf("%s %s: %s", slot.Op, path, err))
	if w.Mode == cfc.Observe {
		w.Emit(WouldRefuse{Op: slot.Op, Path: path, Err: err})
	}
}

func (w *Machine) note(diagnostic string) {
	kept := w.status.Diagnostics[max(0, len(w.status.Diagnostics)+1-maxDiagnostics):]
	w.status.Diagnostics = append(slices.Clip(kept), diagnostic)
}
