package files

import (
	"encoding/binary"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
)

// A record's first word is its kind.
const (
	nodeRecord = iota
	handleRecord
	editRecord
)

// The fields of a node's record that change in place.
const (
	lookupsField = 1 + iota
	// lastRequestField is the kernel's ID of the request that made the last edit.
	lastRequestField
	// fenceField is the session in which the file is locked, or zero.
	fenceField
	// The save under way: its last edit, its process, and the ID of its commit in two words.
	savingField
	processField
	attemptField
	nodeFields = attemptField + 2
)

// failedField is that of a handle's record.
const failedField = 1

func (a *Actor) nextNumber() uint64 { return a.book.Counter(0).Add(1) }

func (a *Actor) recordNode(n *node) {
	var room [192]byte
	record := ledger.Record(room[:0]).Word(nodeRecord)
	for field := lookupsField; field < nodeFields; field++ {
		var kept uint64
		if n.record != 0 {
			kept = a.book.Field(n.record, field).Load()
		}
		record = record.Word(kept)
	}
	record = record.Word(uint64(n.id)).Word(uint64(n.ino)).Text(n.space)
	for _, name := range n.names {
		record = record.Word(uint64(name.Parent)).Text(name.Name)
	}
	n.record = a.book.Replace(n.record, record)
}

func (a *Actor) recordAttempt(n *node, id fabric.OpID) {
	a.book.Field(n.record, attemptField).Store(binary.BigEndian.Uint64(id[:]))
	a.book.Field(n.record, attemptField+1).Store(binary.BigEndian.Uint64(id[8:]))
}

func (a *Actor) attemptOf(n *node) (id fabric.OpID) {
	binary.BigEndian.PutUint64(id[:], a.book.Field(n.record, attemptField).Load())
	binary.BigEndian.PutUint64(id[8:], a.book.Field(n.record, attemptField+1).Load())
	return id
}

func (a *Actor) recordHandle(h *handle) {
	var room [40]byte
	h.record = a.book.Put(ledger.Record(room[:0]).Word(handleRecord).Word(0).Word(uint64(h.id)).Word(uint64(h.node.id)).Word(ledger.Bits(h.writes)))
}

func (a *Actor) recordEdit(n *node, e edit, unique uint64) ledger.Ref {
	var room [72]byte
	return a.book.PutWith(ledger.Record(room[:0]).Word(editRecord).Word(e.number).Word(uint64(n.id)).Word(unique).Word(uint64(e.Kind)).
		Word(uint64(e.Offset)).Word(uint64(e.Length)).Word(uint64(e.Time.UnixNano())).Word(ledger.Bits(e.Demote)), e.Data)
}
