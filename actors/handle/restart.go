package handle

import (
	"os"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// The fields of a writer's record that change in place.
const (
	stateField = iota
	editedField
	endField
)

// errEarlier stands for the cause of a failure that an earlier life of the actor knew.
const errEarlier messages.Error = "an earlier write through this descriptor failed; see .errors"

// flags lists what a record keeps in one word, above the state and the extent.
// Stored is set while the record has the buffer's bytes.
func (f *file) flags(stored *bool) []*bool {
	return []*bool{
		stored, &f.Flags.Read, &f.Flags.Write, &f.Flags.Truncate, &f.Flags.Append, &f.Flags.Sync, &f.Flags.Exclusive, &f.Flags.Demote, &f.Created,
		&f.Format.JSON, &f.Format.Closed, &f.Format.Payload, &f.Format.Indivisible, &f.proxied,
	}
}

func (f *file) stateWord(stored bool) uint64 {
	return uint64(f.state) | uint64(f.extent)<<8 | ledger.Pack(f.flags(&stored)...)<<16
}

// note updates a writer's record, without its bytes.
func (t *Table) note(f *file) {
	t.book.Field(f.record, stateField).Store(f.stateWord(false))
	t.book.Field(f.record, editedField).Store(uint64(f.edited))
	t.book.Field(f.record, endField).Store(uint64(f.end))
}

// record writes a writer's record anew.
func (t *Table) record(f *file, withBytes bool) {
	f.record = t.book.Replace(f.record, f.encode(withBytes))
}

func (f *file) encode(withBytes bool) ledger.Record {
	// A commit in flight is awaited by the next life, if that is in this process.
	inFlight := &saving{}
	var process int
	var data []byte
	if withBytes {
		data = f.data
	}
	if withBytes && f.saving != nil {
		inFlight, process = f.saving, os.Getpid()
	}
	record := make(ledger.Record, 0, 128+len(f.Path)+len(data)).Word(f.stateWord(withBytes)).Word(uint64(f.edited)).Word(uint64(f.end)).
		Word(uint64(f.Handle)).Word(uint64(f.Node)).Word(uint64(f.Opener)).Word(uint64(f.Format.Depth)).Word(uint64(f.Format.Room)).
		Word(uint64(f.noted)).Word(uint64(f.emptied)).
		Word(uint64(process)).Word(uint64(inFlight.length)).Word(uint64(inFlight.edited)).Text(f.Path)
	return append(record, data...)
}

func decode(r ledger.Record) *file {
	f, word, stored := &file{writer: &writer{}}, r.NextWord(), false
	f.state, f.extent = state(word), extent(word>>8)
	ledger.Unpack(word>>16, f.flags(&stored)...)
	f.edited, f.end = messages.Stamp(r.NextWord()), int(r.NextWord())
	f.Handle, f.Node, f.Opener = messages.HandleID(r.NextWord()), messages.NodeID(r.NextWord()), uint32(r.NextWord())
	f.Format.Depth, f.Format.Room = int(r.NextWord()), int(r.NextWord())
	f.noted, f.emptied = messages.Stamp(r.NextWord()), messages.Stamp(r.NextWord())
	process, inFlight := int(r.NextWord()), &saving{length: int(r.NextWord()), edited: messages.Stamp(r.NextWord())}
	f.Path = r.NextText()
	if stored && process == os.Getpid() {
		f.saving = inFlight
	}
	switch {
	case stored && (process == 0 || f.saving != nil):
		f.data = append([]byte(nil), r...)
	case f.extent == tail && (f.state == committed || f.state == observed): // it held no bytes
	default:
		f.state = f.state.next(onCrash)
	}
	if f.state == failed || f.state == rejected {
		f.cause = errEarlier
	}
	if checker := f.newChecker(); len(f.data) <= recheckLimit && checker.Feed(f.data) == nil {
		f.checker, f.checked = checker, len(f.data)
	}
	return f
}

func (t *Table) storeBuffers() {
	for _, f := range t.files {
		if f.writer != nil && f != t.inHand && f.state != lost {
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
		t.links.Send(messages.Handles, s.Request)
	}
}

func (t *Table) recover() {
	t.book = t.Ledger.Open(ledger.Handles)
	var recovered []*file
	for ref, data := range t.book.All() {
		f := decode(data)
		if t.files[f.Handle] != nil {
			t.book.Delete(ref) // a crash in mid-replace left two
			continue
		}
		f.record = ref
		t.add(f)
		recovered, t.buffered = append(recovered, f), t.buffered+cap(f.data)
	}
	for _, f := range recovered {
		t.record(f, false)
		if f.state.pending() {
			t.watchIdle(f)
		}
	}
	t.publish()
}

// locksLost drops what a node's writers hold, which was written under the locks.
func (t *Table) locksLost(node messages.NodeID) {
	for _, f := range t.writers[node] {
		if f.state.pending() && f.saving == nil {
			t.report(f, messages.OpLateFlush, fabric.ErrSessionLost)
		}
		t.fail(f, fabric.ErrSessionLost)
	}
	for _, f := range t.files {
		if f.Node == node {
			f.reader = reader{} // the projection refuses it another revision
		}
	}
}
