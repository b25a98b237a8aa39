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
	saved time.Time
	// released is set from the kernel's release until the last commit is over.
	released bool
	// lockLost is set if the file was locked when the mount lost its session.
	lockLost bool
	// opened is when it was. Changed is when the value last changed, and
	// overwritten when the bytes were written that last replaced it.
	opened, changed, overwritten messages.Stamp
	// last is the newest revision that the handle has had, which it keeps if its file goes.
	last layout.Entry
	// replaced is the value that was unlinked to make way for a created file.
	replaced *fabric.Value
	record   ledger.Ref
}

// displaced is a pin whose value a commit may have taken from under its node.
type displaced struct {
	pin *pin
	by  fabric.OpID
}

// pinTable is the pins, mirrored in the ledger.
type pinTable struct {
	book      *ledger.Book
	byHandle  map[messages.HandleID]*pin
	byPiece   map[fabric.PieceID]*piecePins
	displaced []displaced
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
	changedField
	overwrittenField
)

func openPinTable(book *ledger.Book, nodes *nodeTable) *pinTable {
	t := &pinTable{
		book: book, byHandle: map[messages.HandleID]*pin{}, byPiece: map[fabric.PieceID]*piecePins{},
	}
	for ref, data := range book.All() {
		r := ledger.Record(data)
		p := &pin{record: ref, attached: true, version: fabric.Seq(r.NextWord())}
		r.NextWord()
		p.changed, p.overwritten, p.opener = messages.Stamp(r.NextWord()), messages.Stamp(r.NextWord()), uint32(r.NextWord())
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
	t := openPinTable(l.Open(ledger.Pins), openNodeTable(l.Open(ledger.Nodes), nil))
	for _, p := range t.byHandle {
		if p.flags.Write {
			p.tainted = true
			t.save(p)
		}
	}
}

func (p *pin) bits() []*bool {
	return []*bool{&p.flags.Write, &p.flags.Truncate, &p.flags.Append, &p.flags.Sync, &p.created, &p.gone, &p.tainted, &p.lockLost}
}

func (t *pinTable) save(p *pin) {
	var served uint64
	if p.record != 0 {
		served = t.book.Field(p.record, servedField).Load()
	}
	var room [192]byte
	record := ledger.Record(room[:0]).Word(uint64(p.version)).Word(served).Word(uint64(p.changed)).Word(uint64(p.overwritten)).Word(uint64(p.opener)).
		Word(uint64(p.handle)).Word(uint64(p.node.id)).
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
	piece.pins[p], p.node.pins = struct{}{}, append(p.node.pins, p)
	if p.flags.Write {
		piece.writers++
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
	p.node.pins = slices.DeleteFunc(p.node.pins, func(other *pin) bool { return other == p })
	if p.flags.Write {
		piece.writers--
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

// effect is what a change does to the value at a path.
type effect struct {
	path fabric.Path
	// gone is set if it was removed, or another was renamed onto it. Above is set if one above it was replaced.
	gone, changed, overwritten, above bool
}

func effectOn(path fabric.Path, patches []fabric.Patch) effect {
	e := effect{path: path}
	for i := 0; i < len(patches) && !e.gone; i++ {
		patch := patches[i]
		carried := patch.Op == fabric.Move && e.path.HasPrefix(patch.From)
		covered := !carried && patch.Op != fabric.Remove && e.path.HasPrefix(patch.Path)
		itself := covered && len(patch.Path) == len(e.path)
		e.changed = e.changed || covered || !carried && (patch.Path.HasPrefix(e.path) || patch.Op == fabric.Move && patch.From.HasPrefix(e.path))
		e.overwritten, e.above = e.overwritten || itself && patch.Op == fabric.Set, e.above || covered && !itself
		followed, kept := patch.Follow(e.path)
		e.path, e.gone = followed, !kept || covered && patch.Op == fabric.Move
	}
	return e
}

// stamp notes a change of a pin's value.
func (t *pinTable) stamp(p *pin, changed, overwritten messages.Stamp) {
	p.changed, p.overwritten = max(p.changed, changed), max(p.overwritten, overwritten)
	t.book.Field(p.record, changedField).Store(uint64(p.changed))
	t.book.Field(p.record, overwrittenField).Store(uint64(p.overwritten))
}

// followPins moves the pins of a cell along with a change, once, before the cache takes it.
func (p *Projection) followPins(change fabric.Change) {
	for opened := range p.pins.in(change.Piece) {
		if opened.at.Cell != change.Cell || change.Seq <= opened.version || opened.gone || opened.at.Role == layout.Handler {
			continue
		}
		e := effectOn(opened.at.Path, change.Patches)
		opened.version = change.Seq
		if e.changed && opened.flags.Write {
			heard, written := p.stampsOf(change)
			if !e.overwritten {
				written = 0
			}
			p.pins.stamp(opened, heard, written)
		}
		if e.gone || e.above || e.overwritten {
			p.keepLast(opened, change)
		}
		moved := e.gone || !slices.Equal(e.path, opened.at.Path)
		if moved || e.above {
			p.pins.displaced = append(p.pins.displaced, displaced{opened, change.Op})
		}
		if !moved {
			p.pins.book.Field(opened.record, versionField).Store(uint64(opened.version))
			continue
		}
		opened.at.Path, opened.gone = e.path, e.gone
		p.pins.save(opened)
	}
}

func (p *Projection) keepLast(opened *pin, change fabric.Change) {
	if it := p.cache.items[cellKey(change.Ref())]; it != nil && it.cell.Version == change.Previous {
		if entry, err := layout.Stat(p.cache, opened.at); err == nil && entry.Kind == layout.File {
			opened.last = entry
		}
	}
}

// stampAll is for changes to a cell or, given no piece, to all, of which nothing is known.
func (t *pinTable) stampAll(cell fabric.CellRef) {
	for _, p := range t.byHandle {
		if p.flags.Write && (cell.Piece == "" || p.at.Ref() == cell) {
			t.stamp(p, messages.Now(), 0)
		}
	}
}
