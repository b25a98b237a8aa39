package mutation

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// keepEnded is how many commits stay in the journal after their outcome is
// known, for requests that are resent because their answer never went out.
const keepEnded = MaxWaiting

// entry is one commit that has begun.
type entry struct {
	id     fabric.OpID
	unique uint64
	cell   fabric.CellRef
	open   bool // its outcome is not known
	record ledger.Ref
}

// journal is the commits that have begun, kept in the ledger.
type journal struct {
	book  *ledger.Book
	ended []*entry
	// open counts the entries whose outcome is not known.
	open int
	// inherited holds the entries of earlier lives.
	inherited map[fabric.OpID]*entry
}

const openField = 0

func openJournal(book *ledger.Book) *journal {
	j := &journal{book: book, inherited: map[fabric.OpID]*entry{}}
	for ref, data := range book.All() {
		r := ledger.Record(data)
		e := &entry{record: ref, open: r.NextWord() != 0, unique: r.NextWord()}
		copy(e.id[:], r.NextText())
		e.cell = fabric.CellRef{Space: r.NextText(), Piece: fabric.PieceID(r.NextText()), Name: fabric.CellName(r.NextText())}
		if j.inherited[e.id] = e; !e.open {
			j.ended = append(j.ended, e)
		} else {
			j.open++
		}
	}
	return j
}

func (j *journal) begin(id fabric.OpID, unique uint64, cell fabric.CellRef) *entry {
	j.open++
	var room [160]byte
	record := ledger.Record(room[:0]).Word(1).Word(unique).Text(string(id[:])).
		Text(cell.Space).Text(string(cell.Piece)).Text(string(cell.Name))
	return &entry{id: id, unique: unique, cell: cell, open: true, record: j.book.Put(record)}
}

// end notes a known outcome. What did not commit leaves no trace.
func (j *journal) end(e *entry, committed bool) {
	switch {
	case !committed:
		j.forget(e)
	case e.open:
		e.open = false
		j.open--
		j.book.Field(e.record, openField).Store(0)
		if j.ended = append(j.ended, e); len(j.ended) > keepEnded {
			j.forget(j.ended[0])
			j.ended = j.ended[1:]
		}
	}
}

func (j *journal) forget(e *entry) {
	if j.book.Delete(e.record); e.open {
		j.open--
	}
	e.record, e.open = 0, false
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
