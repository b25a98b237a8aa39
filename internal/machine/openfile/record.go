package openfile

import (
	"iter"
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// errEarlier stands for the cause of a failure that was known before a crash.
const errEarlier messages.Error = "an earlier write through this descriptor failed; see .errors"

// Record is what the ledger keeps of a writer.
type Record struct {
	File    messages.OpenFile
	proxied bool
	history
	// The rest is set only for a hand-over. Process is that of the commit in flight, if there is one.
	hasBytes bool
	data     []byte
	process  int
	inFlight commit
}

func (t *Table) touch(f *file) {
	if last := len(t.touched) - 1; f.writer != nil && (last < 0 || t.touched[last] != f.Handle) {
		t.touched = append(t.touched, f.Handle)
	}
}

// Touched returns the writers that may have changed since ClearTouched. Their
// records are to be saved, in this order, before the effects are carried out.
func (t *Table) Touched() []messages.HandleID { return t.touched }

// ClearTouched says that the step's effects have been carried out.
func (t *Table) ClearTouched() { t.touched = t.touched[:0] }

// Record returns a writer's, without its bytes, and false if it is gone.
func (t *Table) Record(handle messages.HandleID) (Record, bool) {
	f := t.files[handle]
	if f == nil {
		return Record{}, false
	}
	return Record{File: f.OpenFile, proxied: f.proxied, history: f.history}, true
}

// HandOver yields the records with their bytes, for a successor. It leaves out
// the touched writers: after a panic, their state cannot be trusted.
func (t *Table) HandOver(process int) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for handle, f := range t.files {
			if f.writer == nil || f.state == lost || slices.Contains(t.touched, handle) {
				continue
			}
			r, _ := t.Record(handle)
			r.hasBytes, r.data = true, f.data
			if f.inFlight != nil {
				r.process, r.inFlight = process, *f.inFlight
			}
			if !yield(r) {
				return
			}
		}
	}
}

// Restore adds a writer of before a restart. A commit in flight is awaited if it is this process's.
func (t *Table) Restore(now messages.Stamp, r Record, process int) {
	t.now = now
	f := &file{OpenFile: r.File, proxied: r.proxied, writer: &writer{history: r.history}}
	if r.hasBytes && r.process == process {
		t.setInFlight(f, &r.inFlight)
	}
	switch {
	case r.hasBytes && (r.process == 0 || f.inFlight != nil):
		f.data = r.data
	case f.extent == tail && (f.state == committed || f.state == observed): // it held no bytes
	default:
		f.state = f.state.next(onCrash)
	}
	if f.state == failed || f.state == rejected {
		f.cause = errEarlier
	}
	f.recheck(f.newChecker())
	t.add(f)
	t.Buffered += cap(f.data)
	if f.state.pending() {
		t.watchIdle(f)
	}
}
