package projection

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// pin is where an open handle points. A node keeps its path; a pin follows its
// value, through renames and the renumbering of arrays.
type pin struct {
	handle messages.HandleID
	node   *node
	flags  messages.OpenFlags
	opener uint32
	at     layout.Location
	// version is the cell's, as of which at is right.
	version fabric.Seq
	gone    bool
	created bool
	// tainted is set if a write may have failed without the handle's knowledge.
	tainted bool
	// attached is set once the handle actor holds something for the handle.
	attached bool
	// saved is the modification time that the handle's last commit left.
	saved  time.Time
	record ledger.Ref
}

// spelling is how a new file was written, for as long as it has not changed.
type spelling struct {
	layout.Spelling
	modTime time.Time
}

// pinTable is the pins, mirrored in the ledger.
type pinTable struct {
	book      *ledger.Book
	byHandle  map[messages.HandleID]*pin
	byPiece   map[fabric.PieceID]*piecePins
	spellings map[messages.NodeID]spelling
}

type piecePins struct {
	pins    map[*pin]struct{}
	writers int
}

// The fields of a record that change in place.
const (
	versionField = iota
	// servedField is the modification time of the revision being read.
	servedField
)

func openPinTable(book *ledger.Book, nodes *nodeTable) *pinTable {
	t := &pinTable{
		book: book, byHandle: map[messages.HandleID]*pin{}, byPiece: map[fabric.PieceID]*piecePins{},
		spellings: map[messages.NodeID]spelling{},
	}
	for ref, data := range book.All() {
		r := ledger.Record(data)
		p := &pin{record: ref, attached: true, version: fabric.Seq(r.NextWord())}
		r.NextWord()
		p.handle, p.node = messages.HandleID(r.NextWord()), nodes.byID[messages.NodeID(r.NextWord())]
		ledger.Unpack(r.NextWord(), p.bits()...)
		p.at = layout.Location{Role: layout.Role(r.NextWord())}
		p.at.Space, p.at.Piece, p.at.Cell = r.NextText(), fabric.PieceID(r.NextText()), fabric.CellName(r.NextText())
		for len(r) > 0 {
			p.at.Path = append(p.at.Path, r.NextText())
		}
		if p.node == nil || t.byHandle[p.handle] != nil {
			book.Delete(ref)
		} else {
			t.index(p)
		}
	}
	return t
}

// TaintWriters bars the open handles from committing, before any actor runs. It
// is for a kernel that fails the requests in flight at a crash: a truncation
// whose write was among them would otherwise be committed alone.
func TaintWriters(l *ledger.Ledger) {
	t := openPinTable(l.Open(ledger.Pins), openNodeTable(l.Open(ledger.Nodes)))
	for _, p := range t.byHandle {
		if p.flags.Write {
			p.tainted = true
			t.save(p)
		}
	}
}

func (p *pin) bits() []*bool {
	return []*bool{&p.flags.Write, &p.flags.Truncate, &p.flags.Append, &p.flags.Sync, &p.created, &p.gone, &p.tainted}
}

func (t *pinTable) save(p *pin) {
	var served uint64
	if p.record != 0 {
		served = t.book.Field(p.record, servedField).Load()
	}
	var room [192]byte
	record := ledger.Record(room[:0]).Word(uint64(p.version)).Word(served).Word(uint64(p.handle)).Word(uint64(p.node.id)).
		Word(ledger.Pack(p.bits()...)).Word(uint64(p.at.Role)).Text(p.at.Space).Text(string(p.at.Piece)).Text(string(p.at.Cell))
	for _, key := range p.at.Path {
		record = record.Text(key)
	}
	p.record = t.book.Replace(p.record, record)
}

func (t *pinTable) nextHandle() messages.HandleID {
	return messages.HandleID(t.book.Counter(lastIDWord).Add(1))
}

// add gives the pin a handle, unless it has one.
func (t *pinTable) add(p *pin) {
	if p.handle == 0 {
		p.handle = t.nextHandle()
	}
	t.index(p)
	t.save(p)
}

func (t *pinTable) index(p *pin) {
	t.byHandle[p.handle] = p
	piece := t.byPiece[p.at.Piece]
	if piece == nil {
		piece = &piecePins{pins: map[*pin]struct{}{}}
		t.byPiece[p.at.Piece] = piece
	}
	if piece.pins[p] = struct{}{}; p.flags.Write {
		piece.writers++
		p.node.writers++
	}
}

func (t *pinTable) remove(p *pin) {
	if t.byHandle[p.handle] != p {
		return
	}
	t.book.Delete(p.record)
	delete(t.byHandle, p.handle)
	piece := t.byPiece[p.at.Piece]
	if delete(piece.pins, p); len(piece.pins) == 0 {
		delete(t.byPiece, p.at.Piece)
	}
	if p.flags.Write {
		piece.writers--
		p.node.writers--
	}
}

func (t *pinTable) in(piece fabric.PieceID) map[*pin]struct{} {
	if pins := t.byPiece[piece]; pins != nil {
		return pins.pins
	}
	return nil
}

func (t *pinTable) beingWritten(piece fabric.PieceID) bool {
	pins := t.byPiece[piece]
	return pins != nil && pins.writers > 0
}

// follow moves the pins of a cell along with a change, once.
func (t *pinTable) follow(change fabric.Change) {
	for p := range t.in(change.Piece) {
		if p.at.Cell != change.Cell || change.Seq <= p.version || p.gone {
			continue
		}
		path, kept := p.at.Path, true
		for i := 0; i < len(change.Patches) && kept; i++ {
			path, kept = change.Patches[i].Follow(path)
		}
		if p.version = change.Seq; kept && slices.Equal(path, p.at.Path) {
			t.book.Field(p.record, versionField).Store(uint64(p.version))
			continue
		}
		p.at.Path, p.gone = path, !kept
		t.save(p)
	}
}
