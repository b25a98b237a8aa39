package projection

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// With stable arrays, an element that this mount removes leaves a gap among the
// names. Nodes keep their names, and their locations count the gaps out.

// arrayID names an array within its piece.
type arrayID struct {
	cell    fabric.CellName
	pointer string
}

// array is one that has gaps.
type array struct {
	at layout.Location
	// exposed is set if the piece's result shows it too.
	exposed bool
	gaps    layout.Gaps
	// version is the cell's, as of which at is right.
	version fabric.Seq
	record  ledger.Ref
}

// gapEdit opens or fills a gap once a commit has landed.
type gapEdit struct {
	array
	name  int
	opens bool
}

// gapTable is those arrays, mirrored in the ledger. So are the edits of commits
// under way, since a restart would not know which removals were its own.
type gapTable struct {
	book    *ledger.Book
	byPiece map[fabric.PieceID]map[arrayID]*array
	pending map[fabric.OpID][]*gapEdit
}

func openGapTable(book *ledger.Book) *gapTable {
	t := &gapTable{book: book, byPiece: map[fabric.PieceID]map[arrayID]*array{}, pending: map[fabric.OpID][]*gapEdit{}}
	for ref, data := range book.All() {
		r := ledger.Record(data)
		e := &gapEdit{array: array{record: ref, version: fabric.Seq(r.NextWord())}, name: int(r.NextWord())}
		ledger.Unpack(r.NextWord(), &e.exposed, &e.opens)
		var id fabric.OpID
		copy(id[:], r.NextText())
		e.at = layout.Location{Role: layout.Value, Space: r.NextText(), Piece: fabric.PieceID(r.NextText()), Cell: fabric.CellName(r.NextText())}
		e.at.Path = fabric.ParsePointer(r.NextText())
		for len(r) > 0 {
			e.gaps = append(e.gaps, layout.Gap{From: int(r.NextWord()), To: int(r.NextWord())})
		}
		if id != (fabric.OpID{}) {
			t.pending[id] = append(t.pending[id], e)
		} else if other := t.find(e.at); other != nil && other.version > e.version {
			book.Delete(ref) // a crash in mid-replace left two
		} else {
			t.remove(other)
			t.index(&e.array)
		}
	}
	return t
}

func (e *gapEdit) encode(id fabric.OpID) ledger.Record {
	r := ledger.Record{}.Word(uint64(e.version)).Word(uint64(e.name)).Word(ledger.Bits(e.exposed, e.opens)).Text(string(id[:])).
		Text(e.at.Space).Text(string(e.at.Piece)).Text(string(e.at.Cell)).Text(e.at.Path.Pointer())
	for _, gap := range e.gaps {
		r = r.Word(uint64(gap.From)).Word(uint64(gap.To))
	}
	return r
}

func (t *gapTable) save(a *array) {
	a.record = t.book.Replace(a.record, (&gapEdit{array: *a}).encode(fabric.OpID{}))
}

func idOf(at layout.Location) arrayID { return arrayID{at.Cell, at.Path.Pointer()} }

func (t *gapTable) find(at layout.Location) *array { return t.byPiece[at.Piece][idOf(at)] }

func (t *gapTable) index(a *array) {
	if t.byPiece[a.at.Piece] == nil {
		t.byPiece[a.at.Piece] = map[arrayID]*array{}
	}
	t.byPiece[a.at.Piece][idOf(a.at)] = a
}

func (t *gapTable) unindex(a *array) {
	delete(t.byPiece[a.at.Piece], idOf(a.at))
	if len(t.byPiece[a.at.Piece]) == 0 {
		delete(t.byPiece, a.at.Piece)
	}
}

func (t *gapTable) remove(a *array) {
	if a != nil {
		t.unindex(a)
		t.book.Delete(a.record)
	}
}

// of returns the gaps of what a directory shows.
func (t *gapTable) of(dir layout.Location) layout.Gaps {
	if dir.Role != layout.Value || len(t.byPiece[dir.Piece]) == 0 {
		return nil
	}
	if a := t.find(dir); a != nil {
		return a.gaps
	}
	input := dir
	input.Cell = fabric.Input
	if a := t.find(input); a != nil && a.exposed {
		return a.gaps
	}
	return nil
}

// descend moves a location down to the entry with a name.
func (t *gapTable) descend(at *layout.Location, step layout.Step) {
	if step.Role != layout.Draft {
		step.Key = t.of(*at).Key(step.Key)
	}
	at.Descend(step)
}

// names returns the keys of the steps from a piece's directory to a path of a cell.
func (t *gapTable) names(ref fabric.CellRef, path fabric.Path) fabric.Path {
	keys := layout.StepKeys(ref.Name, path)
	if len(t.byPiece[ref.Piece]) == 0 || len(keys) == 0 {
		return keys
	}
	names, dir := slices.Clone(keys), layout.Location{Role: layout.Value, Piece: ref.Piece, Cell: fabric.CellName(keys[0])}
	for i := 1; i < len(keys); i++ {
		dir.Path = keys[1:i]
		names[i] = t.of(dir).NameOf(keys[i])
	}
	return names
}

// expect replaces the edits of a commit.
func (t *gapTable) expect(id fabric.OpID, edits []*gapEdit) {
	for _, e := range t.pending[id] {
		t.book.Delete(e.record)
	}
	delete(t.pending, id)
	for _, e := range edits {
		e.record = t.book.Put(e.encode(id))
		t.pending[id] = append(t.pending[id], e)
	}
}

// land makes the edits of a commit to one cell or, given no name, to all. Twice is as once.
func (t *gapTable) land(id fabric.OpID, cell fabric.CellRef, before fabric.Seq) (edited []*array) {
	var rest []*gapEdit
	for _, e := range t.pending[id] {
		if cell.Name != "" && e.at.Ref() != cell {
			rest = append(rest, e)
			continue
		}
		a := t.find(e.at)
		if a == nil {
			a = &array{at: e.at, exposed: e.exposed, version: before}
			t.index(a)
		}
		if e.opens {
			a.gaps = a.gaps.With(e.name)
		} else {
			a.gaps = a.gaps.Without(e.name)
		}
		if len(a.gaps) == 0 {
			t.remove(a)
		} else {
			t.save(a)
		}
		t.book.Delete(e.record)
		edited = append(edited, a)
	}
	delete(t.pending, id)
	if len(rest) > 0 {
		t.pending[id] = rest
	}
	return edited
}

// follow moves the arrays of a cell along with a change, once, and forgets those that it writes whole.
func (t *gapTable) follow(change fabric.Change) {
	var moved []*array
	for _, a := range t.byPiece[change.Piece] {
		if a.at.Cell != change.Cell || change.Seq <= a.version {
			continue
		}
		path, kept := a.at.Path, true
		for i := 0; i < len(change.Patches) && kept; i++ {
			patch := change.Patches[i]
			carried := patch.Op == fabric.Move && path.HasPrefix(patch.From)
			rewritten := !carried && patch.Op != fabric.Remove && path.HasPrefix(patch.Path)
			path, kept = patch.Follow(path)
			kept = kept && !rewritten
		}
		a.version = change.Seq
		switch {
		case !kept:
			t.remove(a)
		case slices.Equal(path, a.at.Path):
			t.book.Field(a.record, versionField).Store(uint64(a.version))
		default:
			t.unindex(a)
			a.at.Path = path
			moved = append(moved, a)
		}
	}
	for _, a := range moved {
		t.index(a)
		t.save(a)
	}
}

// clear forgets the gaps at and below a location, and reports whether there were any.
func (t *gapTable) clear(at layout.Location) (cleared bool) {
	for _, a := range t.byPiece[at.Piece] {
		if at.Cell == "" || a.at.Cell == at.Cell && a.at.Path.HasPrefix(at.Path) {
			t.remove(a)
			cleared = true
		}
	}
	return cleared
}
