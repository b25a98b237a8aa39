package mutation

import (
	"bytes"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// keepEnded is how many commits stay in the journal after their outcome is
// known, for requests that are resent because their answer never went out.
const keepEnded = 8192

// entry is one commit that has begun.
type entry struct {
	ledger.Row
	id     fabric.OpID
	unique uint64
	open   bool // its outcome is awaited
	cell   fabric.CellRef
}

// journal is the commits that have begun, kept in the ledger.
type journal struct {
	table ledger.Table[*entry]
	ended []*entry
	// open counts the entries whose outcome is awaited.
	open int
	// inherited holds the entries of earlier incarnations.
	inherited map[fabric.OpID]*entry
}

func openJournal(section *ledger.Section) *journal {
	j := &journal{table: ledger.OpenTable[*entry](section), inherited: map[fabric.OpID]*entry{}}
	for _, e := range j.table.Load() {
		j.inherited[e.id] = e
		if e.open {
			j.open++
		} else {
			j.ended = append(j.ended, e)
		}
	}
	// IDs rise with time, and the oldest entries go first.
	slices.SortFunc(j.ended, func(a, b *entry) int { return bytes.Compare(a.id[:], b.id[:]) })
	return j
}

func (j *journal) begin(id fabric.OpID, unique uint64, cell fabric.CellRef) *entry {
	e := &entry{id: id, unique: unique, cell: cell, open: true}
	j.open++
	j.table.Save(e)
	return e
}

// end notes a known outcome. What did not commit leaves no trace.
func (j *journal) end(e *entry, committed bool) {
	if committed {
		j.retire(e)
	} else {
		j.forget(e)
	}
}

// retire keeps a commit that has landed, or whose outcome will never be known, among the ended ones.
func (j *journal) retire(e *entry) {
	if !e.open {
		return
	}
	e.open = false
	j.open--
	j.table.Save(e)
	j.ended = append(j.ended, e)
	if len(j.ended) > keepEnded {
		j.forget(j.ended[0])
		j.ended = j.ended[1:]
	}
}

func (j *journal) forget(e *entry) {
	j.table.Delete(e)
	if e.open {
		e.open = false
		j.open--
	}
	delete(j.inherited, e.id)
}

// earlierAttempt returns the commit that was begun for this request before a
// restart, and that landed or may have.
func (j *journal) earlierAttempt(s *messages.Slot) *entry {
	if _, id := s.Subject(); id != (fabric.OpID{}) {
		return j.inherited[id]
	}
	if !s.Origin.Resent || s.Origin.Unique == 0 {
		return nil
	}
	for _, e := range j.inherited {
		if e.unique == s.Origin.Unique {
			return e
		}
	}
	for _, e := range j.ended {
		if e.unique == s.Origin.Unique {
			return e
		}
	}
	return nil
}
