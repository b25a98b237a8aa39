package handle

import (
	"os"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// The fields of a writer's record that change in place.
const (
	stateField = iota
	editsField
)

// traces is what a record says about a writer that the writer does not.
type traces struct {
	// filled is set if the buffer held bytes; stored, if the record has them.
	filled, stored bool
	// failed is set if those bytes have had their verdict, and it was bad.
	failed bool
}

func (f *file) bits(tr *traces) []*bool {
	return []*bool{
		&f.Flags.Truncate, &f.Flags.Append, &f.Flags.Sync, &f.Created, &f.Format.JSON, &f.Format.Closed, &f.Format.Payload,
		&f.whole, &f.written, &f.emptied, &f.saved, &f.forgetful, &f.closed, &tr.filled, &tr.stored, &tr.failed,
	}
}

func (f *file) state(stored bool) uint64 {
	failed := f.poisoned != nil || f.failure != nil && f.tried == f.edits
	return ledger.Pack(f.bits(&traces{filled: len(f.data) > 0, stored: stored, failed: failed})...)
}

// note updates a writer's record, without its bytes.
func (t *Table) note(f *file) {
	t.book.Field(f.record, stateField).Store(f.state(false))
	t.book.Field(f.record, editsField).Store(f.edits)
}

// record writes a writer's record anew.
func (t *Table) record(f *file, withBytes bool) {
	// A commit in flight is awaited by the next life, if that is in this process.
	inFlight := &saving{}
	var process int
	var data []byte
	if withBytes {
		if data = f.data; f.saving != nil {
			inFlight, process = f.saving, os.Getpid()
		}
	}
	record := make(ledger.Record, 0, 128+len(f.Path)+len(data)).Word(f.state(withBytes)).Word(f.edits).Word(uint64(f.Handle)).
		Word(uint64(f.Format.Depth)).Word(uint64(f.Format.Room)).
		Word(uint64(process)).Word(uint64(inFlight.length)).Word(inFlight.edits).Text(f.Path)
	f.record = t.book.Replace(f.record, append(record, data...))
}

func (t *Table) storeBuffers() {
	for _, f := range t.files {
		if f.writer != nil && f != t.inHand && !f.lost && (len(f.data) > 0 || f.saving != nil) {
			t.record(f, true)
		}
	}
}

func (t *Table) handOver() {
	t.storeBuffers()
	for _, f := range t.files {
		if f.writer == nil {
			continue
		}
		for _, m := range f.waiting {
			t.links.Send(messages.Handles, m)
		}
	}
	for _, s := range t.syncs {
		t.links.Send(messages.Handles, s.Sync)
	}
}

func (t *Table) recover() {
	t.book = t.Ledger.Open(ledger.Handles)
	var recovered []*file
	for ref, data := range t.book.All() {
		f := t.readRecord(ref, data)
		if t.files[f.Handle] != nil {
			t.book.Delete(ref) // a crash in mid-replace left two
			continue
		}
		t.files[f.Handle], t.buffered = f, t.buffered+cap(f.data)
		recovered = append(recovered, f)
	}
	for _, f := range recovered {
		if t.record(f, false); f.written && !f.lost {
			t.watchIdle(f)
		}
	}
	t.publish()
}

func (t *Table) readRecord(ref ledger.Ref, r ledger.Record) *file {
	f, tr := &file{writer: &writer{record: ref}}, traces{}
	ledger.Unpack(r.NextWord(), f.bits(&tr)...)
	f.Flags.Write, f.edits, f.Handle = true, r.NextWord(), messages.HandleID(r.NextWord())
	f.Format.Depth, f.Format.Room = int(r.NextWord()), int(r.NextWord())
	process, inFlight := int(r.NextWord()), &saving{length: int(r.NextWord()), edits: r.NextWord()}
	f.Path = r.NextText()
	if tr.stored && process == os.Getpid() {
		f.saving = inFlight
	}
	switch {
	case tr.failed:
		f.poisoned = messages.Error("an earlier write through this descriptor failed; see .errors")
	case tr.stored && (process == 0 || f.saving != nil):
		f.data = append([]byte(nil), r...)
	case tr.filled || f.written:
		f.lost, f.forgetful, f.whole = f.written, true, false
	}
	if len(f.data) == 0 {
		f.restartCheck(f.newChecker())
	}
	return f
}
