package writeback

import (
	"context"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const maxDiagnostics = 50

// saver runs one write of the file at a time. Changes made meanwhile share the next.
type saver struct {
	dirty, busy bool
	waiting     []func(error)
}

func (a *Actor) load() {
	var (
		read   state
		turn   int
		damage []error
		file   = a.File
	)
	a.work(func(context.Context) { read, turn, damage = file.load() }, func() {
		a.turn = turn
		for _, err := range damage {
			a.note(err.Error())
			a.Recorder.Log.Error().Err(err).Str("file", file.path).Msg("CFC state is damaged; what it allowed is denied")
		}
		a.Recorder.Update(func(s *observability.Status) { s.CFC.Writeback.Damaged += len(damage) })
		a.adopt(read)
		a.release()
	})
}

func (a *Actor) saveIfDirty() {
	if a.saver.dirty {
		a.save(nil)
	}
}

// save publishes the state as it is, and calls done, unless that is nil, once it is on disk.
func (a *Actor) save(done func(error)) {
	a.publish()
	if a.saver.dirty = true; done != nil {
		a.saver.waiting = append(a.saver.waiting, done)
	}
	if a.saver.busy {
		return
	}
	waiting, file, turn, snapshot := a.saver.waiting, a.File, a.turn, a.snapshot()
	a.saver = saver{busy: true}
	var err error
	a.work(func(context.Context) { err = file.store(turn, snapshot) }, func() {
		if err != nil {
			// Not wrapped: the caller's payload is not at fault.
			err = fmt.Errorf("the CFC state cannot be saved: %s", err.Error())
			a.note(err.Error())
		}
		for _, done := range waiting {
			done(err)
		}
		a.saver.busy = false
		a.saveIfDirty()
	})
}

// snapshot copies what the actor changes in place.
func (s *state) snapshot() state {
	return state{mount: s.mount, records: copies(s.records), grants: copies(s.grants), quarantine: slices.Clone(s.quarantine), used: slices.Clone(s.used)}
}

func copies[T record | grant](list []*T) []*T {
	copied := make([]*T, len(list))
	for i, item := range list {
		copied[i] = new(*item)
	}
	return copied
}

func (a *Actor) publish() {
	counts, records := map[status]int{}, make([]observability.WritebackRecord, len(a.records))
	for i, r := range a.records {
		counts[r.Status]++
		records[i] = observability.WritebackRecord{
			Status: string(r.Status), Operation: string(r.prepare.Operation), OperationID: r.ID, Name: r.prepare.Name, Inode: r.Inode,
			ExpectedGeneration: r.prepare.Generation, Diagnostics: []string{}, UpdatedAt: observability.Time{Time: r.UpdatedAt},
		}
		if r.Diagnostic != "" {
			records[i].Diagnostics = []string{r.Diagnostic}
		}
	}
	a.Recorder.Update(func(s *observability.Status) {
		s.CFC.Quarantine.Held, s.CFC.Writeback.Records = len(a.quarantine), records
		s.CFC.Writeback.Counts = observability.WritebackCounts{
			PendingPrepare: counts[pending], MutationApplied: counts[applied], RunnerCommitFailed: counts[commitFailed],
			StaleGeneration: counts[stale], MalformedPrepare: counts[malformed],
			ReadyForExactRecomputation: counts[ready], FinalizedPendingCleanup: counts[finalized],
		}
	})
}

// diagnose notes why a request was refused or, in observe mode, would have been.
func (a *Actor) diagnose(slot *messages.Slot, err error) {
	path, _ := slot.Subject()
	a.note(fmt.Sprintf("%s %s: %s", slot.Op, path, err))
	if a.Mode == cfc.Observe {
		a.Recorder.Log.Info().Stringer("op", slot.Op).Str("path", path).Err(err).Msg("CFC would refuse this")
	}
}

func (a *Actor) note(diagnostic string) {
	a.Recorder.Update(func(s *observability.Status) {
		kept := s.CFC.Diagnostics[max(0, len(s.CFC.Diagnostics)+1-maxDiagnostics):]
		s.CFC.Diagnostics = append(slices.Clip(kept), diagnostic)
	})
}
