package cellplan

import (
	"cmp"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// With stable arrays, an element that this mount removes leaves a gap among the
// names. Nodes keep their names, and their locations count the gaps out.

// arrayID names an array within its piece.
type arrayID struct {
	cell    fabric.CellName
	pointer string
}

func idOf(at layout.Location) arrayID { return arrayID{at.Cell, at.Path.Pointer()} }

// array is one that has gaps.
type array struct {
	at layout.Location
	// exposed is set if the piece's result shows it too.
	exposed bool
	gaps    layout.Gaps
	// version is the cell's, as of which at is right.
	version fabric.Seq
}

// gapEdit opens or fills a gap once a commit has landed.
type gapEdit struct {
	commit         fabric.OpID
	at             layout.Location
	name           int
	exposed, opens bool
}

// GapRecord is what the ledger keeps of a piece. It has the edits of commits under
// way too, since a restart would not know which removals were its own.
type GapRecord struct {
	Piece   fabric.PieceID
	arrays  []array
	pending []gapEdit
}

// IsEmpty reports whether the record is to be removed.
func (r GapRecord) IsEmpty() bool { return len(r.arrays)+len(r.pending) == 0 }

// Gaps is those of all arrays.
type Gaps struct {
	byPiece map[fabric.PieceID]map[arrayID]*array
	pending []gapEdit
	changed map[fabric.PieceID]struct{}
}

// NewGaps returns a table with none.
func NewGaps() *Gaps {
	return &Gaps{byPiece: map[fabric.PieceID]map[arrayID]*array{}, changed: map[fabric.PieceID]struct{}{}}
}

// Restore adds a record's.
func (g *Gaps) Restore(r GapRecord) {
	for _, a := range r.arrays {
		g.add(&a)
	}
	g.pending = append(g.pending, r.pending...)
}

// TakeChanged returns the records that have changed since it was last called.
func (g *Gaps) TakeChanged() (records []GapRecord) {
	for piece := range g.changed {
		r := GapRecord{Piece: piece, pending: slices.DeleteFunc(slices.Clone(g.pending), func(e gapEdit) bool { return e.at.Piece != piece })}
		for _, a := range g.byPiece[piece] {
			r.arrays = append(r.arrays, *a)
		}
		records = append(records, r)
	}
	clear(g.changed)
	return records
}

// IsEmpty reports whether no array has a gap.
func (g *Gaps) IsEmpty() bool { return len(g.byPiece) == 0 }

func (g *Gaps) find(at layout.Location) *array { return g.byPiece[at.Piece][idOf(at)] }

func (g *Gaps) add(a *array) {
	if g.byPiece[a.at.Piece] == nil {
		g.byPiece[a.at.Piece] = map[arrayID]*array{}
	}
	g.byPiece[a.at.Piece][idOf(a.at)], g.changed[a.at.Piece] = a, struct{}{}
}

func (g *Gaps) remove(a *array) {
	g.changed[a.at.Piece] = struct{}{}
	delete(g.byPiece[a.at.Piece], idOf(a.at))
	if len(g.byPiece[a.at.Piece]) == 0 {
		delete(g.byPiece, a.at.Piece)
	}
}

// Of returns the gaps of what a directory shows.
func (g *Gaps) Of(dir layout.Location) layout.Gaps {
	if dir.Role != layout.Value || len(g.byPiece[dir.Piece]) == 0 {
		return nil
	}
	if a := g.find(dir); a != nil {
		return a.gaps
	}
	dir.Cell = fabric.Input
	if a := g.find(dir); a != nil && a.exposed {
		return a.gaps
	}
	return nil
}

// Descend moves a location down to the entry with a name.
func (g *Gaps) Descend(at *layout.Location, step layout.Step) {
	if step.Role != layout.Draft {
		step.Key = g.Of(*at).Key(step.Key)
	}
	at.Descend(step)
}

// Names returns the keys of the steps from a piece's directory to a path of a cell.
func (g *Gaps) Names(ref fabric.CellRef, path fabric.Path) fabric.Path {
	keys := layout.StepKeys(ref.Name, path)
	if len(g.byPiece[ref.Piece]) == 0 || len(keys) == 0 {
		return keys
	}
	names, dir := slices.Clone(keys), layout.Location{Role: layout.Value, Piece: ref.Piece, Cell: fabric.CellName(keys[0])}
	for i := 1; i < len(keys); i++ {
		dir.Path = keys[1:i]
		names[i] = g.Of(dir).NameOf(keys[i])
	}
	return names
}

func (g *Gaps) takePending(matches func(gapEdit) bool) (taken []gapEdit) {
	g.pending = slices.DeleteFunc(g.pending, func(e gapEdit) bool {
		if matches(e) {
			taken, g.changed[e.at.Piece] = append(taken, e), struct{}{}
		}
		return matches(e)
	})
	return taken
}

// expect replaces the edits of a commit.
func (g *Gaps) expect(id fabric.OpID, edits []gapEdit) {
	g.takePending(func(e gapEdit) bool { return e.commit == id })
	for _, e := range edits {
		e.commit = id
		g.pending, g.changed[e.at.Piece] = append(g.pending, e), struct{}{}
	}
}

// Land makes a commit's edits to one cell or, given no name, to all, and returns their arrays. Twice is as once.
func (g *Gaps) Land(id fabric.OpID, cell fabric.CellRef, before fabric.Seq) (edited []layout.Location) {
	for _, e := range g.takePending(func(e gapEdit) bool { return e.commit == id && (cell.Name == "" || e.at.Ref() == cell) }) {
		a := cmp.Or(g.find(e.at), &array{at: e.at, exposed: e.exposed, version: before})
		if e.opens {
			a.gaps = a.gaps.With(e.name)
		} else {
			a.gaps = a.gaps.Without(e.name)
		}
		if len(a.gaps) == 0 {
			g.remove(a)
		} else {
			g.add(a)
		}
		edited = append(edited, a.at)
	}
	return edited
}

// follow moves the arrays of a cell along with a change, once, and forgets those that it writes whole.
func (g *Gaps) follow(change fabric.Change) {
	var moved []*array
	for _, a := range g.byPiece[change.Piece] {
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
		a.version, g.changed[change.Piece] = change.Seq, struct{}{}
		if kept && slices.Equal(path, a.at.Path) {
			continue
		}
		g.remove(a)
		if kept {
			a.at.Path, moved = path, append(moved, a)
		}
	}
	for _, a := range moved {
		g.add(a)
	}
}

// Clear forgets the gaps at and below a location, and reports whether there were any.
func (g *Gaps) Clear(at layout.Location) (cleared bool) {
	for _, a := range g.byPiece[at.Piece] {
		if at.Cell == "" || a.at.Cell == at.Cell && a.at.Path.HasPrefix(at.Path) {
			g.remove(a)
			cleared = true
		}
	}
	return cleared
}
