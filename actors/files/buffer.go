package files

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
)

// editWeight is what an edit costs beyond its bytes.
const editWeight = 256

// edit is a change to a file's bytes that is not committed yet.
type edit struct {
	fabric.FileEdit
	// number rises through all edits of the mount.
	number uint64
	record ledger.Ref
}

// buffer is a file's edits, in order. It is never empty.
type buffer struct {
	edits []edit
	// size and demotes are what the edits make of the file.
	size    int64
	demotes bool
	weight  int
	// saving is the number of the last edit in the commit under way, or zero;
	// wanted, that of the last whose commit has been asked for.
	saving, wanted uint64
	// unsaved weighs the edits after saving.
	unsaved int
	// base is the file's Content before the edits, if that is known.
	base *uint64
	// fenced is set if the file's locks were lost. Its fence then lasts as long as the edits.
	fenced  bool
	waiters []waiter
}

func (b *buffer) last() edit { return b.edits[len(b.edits)-1] }

func weightOf(e fabric.FileEdit) int { return editWeight + len(e.Data) }

// addEdits notes last which request they came with, so that one that is sent
// again after a crash is not taken twice.
func (a *Actor) addEdits(n *node, unique uint64, edits ...fabric.FileEdit) {
	for _, e := range edits {
		numbered := edit{FileEdit: e, number: a.nextNumber()}
		numbered.record = a.recordEdit(n, numbered, unique)
		a.buffer(n, numbered)
		if e.Demote && fabric.Demoted(n.inode.Mode) != n.inode.Mode {
			a.outdateAttr(n)
		}
	}
	a.book.Field(n.record, lastRequestField).Store(unique)
	a.tickSoon()
}

func (a *Actor) buffer(n *node, e edit) {
	if n.buffer == nil {
		n.buffer, a.dirty[n] = &buffer{}, struct{}{}
		if n.inode != nil {
			n.base = new(n.inode.Content)
		}
		n.measure()
	}
	weight := weightOf(e.FileEdit)
	n.edits, n.size, n.demotes = append(n.edits, e), e.SizeAfter(n.size), n.demotes || e.Demote
	n.weight, n.unsaved, a.buffered = n.weight+weight, n.unsaved+weight, a.buffered+weight
}

// measure works the size out anew, for an inode that has changed under the edits.
func (n *node) measure() {
	if n.buffer != nil && n.inode != nil {
		n.size = sizeAfter(n.inode.Size, n.plainEdits(len(n.edits)))
	}
}

func sizeAfter(size int64, edits []fabric.FileEdit) int64 {
	for _, e := range edits {
		size = e.SizeAfter(size)
	}
	return size
}

func (b *buffer) plainEdits(count int) []fabric.FileEdit {
	plain := make([]fabric.FileEdit, count)
	for i := range plain {
		plain[i] = b.edits[i].FileEdit
	}
	return plain
}

// dropEdits drops those up to a number, the newest first: what a crash leaves
// of them has no gap.
func (a *Actor) dropEdits(n *node, through uint64) {
	count := 0
	for i, e := range slices.Backward(n.edits) {
		if e.number <= through {
			a.book.Delete(e.record)
			count, n.weight, a.buffered = max(count, i+1), n.weight-weightOf(e.FileEdit), a.buffered-weightOf(e.FileEdit)
		}
	}
	n.edits, n.saving, n.unsaved = slices.Clone(n.edits[count:]), 0, n.weight
	if a.book.Field(n.record, savingField).Store(0); len(n.edits) == 0 {
		if n.fenced {
			a.book.Field(n.record, fenceField).Store(0)
		}
		n.buffer = nil
		delete(a.dirty, n)
	}
	n.measure()
}

// span returns the bytes that an edit changes.
func span(e fabric.FileEdit) (from, to int64) {
	if e.Kind == fabric.Resize {
		return e.Offset, fabric.MaxFileSize
	}
	return e.Offset, e.Offset + max(e.Length, int64(len(e.Data)))
}

func (n *node) editsIn(start, end int64) (found []fabric.FileEdit) {
	for i := 0; n.buffer != nil && i < len(n.edits); i++ {
		if from, to := span(n.edits[i].FileEdit); max(from, start) < min(to, end) {
			found = append(found, n.edits[i].FileEdit)
		}
	}
	return found
}

// overlay applies edits to a file's bytes from an offset on. They all touch those.
func overlay(data []byte, offset int64, edits []fabric.FileEdit) {
	for _, e := range edits {
		from, to := span(e)
		if part := data[max(from-offset, 0):min(to-offset, int64(len(data)))]; len(e.Data) == 0 {
			clear(part)
		} else {
			copy(part, e.Data[max(offset-from, 0):])
		}
	}
}

// onlyTruncated reports a buffer that waits for its content.
func (b *buffer) onlyTruncated() bool { return len(b.edits) == 1 && b.edits[0].Kind == fabric.Resize }

// overdue reports whether edits have waited long enough for a close.
func (b *buffer) overdue() bool {
	return time.Since(b.last().Time) >= idleFlush || time.Since(b.edits[0].Time) >= oldestEdit
}
