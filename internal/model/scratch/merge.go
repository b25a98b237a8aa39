package scratch

import (
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textdiff"
)

// Outcome is a piece as the base has it, and as it is to be. Either may be nil.
type Outcome struct {
	ID       fabric.PieceID
	From, To *State
}

// Merge returns what a layer's pieces make of the base's. Where they conflict, the
// base wins unless preferOurs is set. Holder returns the base's piece of a name, as From.
func Merge(pieces []Piece, holder func(name string) Outcome, preferOurs bool) (outcomes []Outcome, conflicts []fabric.Conflict) {
	m := merger{preferOurs: preferOurs}
	byID := map[fabric.PieceID]int{}
	for _, p := range pieces {
		m.space, byID[p.ID] = p.Space, len(outcomes)
		outcomes = append(outcomes, Outcome{p.ID, p.Theirs, m.piece(p)})
	}
	// A rename that is undone takes its old name again, which may be claimed too.
	for again := true; again; {
		outcomes, again = m.settleNames(outcomes, byID, holder)
	}
	return outcomes, m.conflicts
}

func (m *merger) settleNames(outcomes []Outcome, byID map[fabric.PieceID]int, holder func(string) Outcome) (_ []Outcome, undone bool) {
	for i, o := range outcomes {
		if o.To == nil || o.From != nil && o.From.Name == o.To.Name {
			continue
		}
		other := holder(o.To.Name)
		j, changed := byID[other.ID]
		if other.From == nil || changed && (outcomes[j].To == nil || outcomes[j].To.Name != o.To.Name) {
			continue
		}
		twins := o.From == nil && sameCells(o.To, other.From)
		if !twins {
			m.conflict(PiecePath(m.space, o.To.Name), "a piece", "another piece of that name")
		}
		switch {
		case twins || !m.preferOurs && o.From == nil:
			outcomes[i].To = nil
		case !m.preferOurs:
			outcomes[i].To, undone = &State{Name: o.From.Name, Cells: o.To.Cells}, true
		case changed:
			outcomes[j].To = nil
		default:
			outcomes = append(outcomes, other)
		}
	}
	return outcomes, undone
}

type merger struct {
	space      string
	preferOurs bool
	conflicts  []fabric.Conflict
}

func (m *merger) conflict(path, ours, theirs string) {
	m.conflicts = append(m.conflicts, fabric.Conflict{Path: path, Layer: ours, Base: theirs})
}

func prefer[Thing any](m *merger, ours, theirs Thing) Thing {
	if m.preferOurs {
		return ours
	}
	return theirs
}

func (m *merger) piece(p Piece) *State {
	switch {
	case p.Origin == nil && p.Ours == nil, p.Ours == nil && p.Theirs == nil, len(p.Changes()) == 0:
		return p.Theirs
	case p.Origin == nil && p.Theirs == nil:
		return p.Ours
	case p.Origin == nil:
		p.Origin = &State{Name: p.Theirs.Name}
	case p.Ours == nil || p.Theirs == nil:
		theirs, ours := changes(p.Space, p.Origin, p.Theirs), "changed the piece"
		if p.Ours == nil {
			ours = "removed the piece"
		}
		if len(theirs) == 0 {
			return p.Ours
		}
		m.conflictsAt(theirs, ours)
		return prefer(m, p.Ours, p.Theirs)
	}
	merged := &State{Name: p.Theirs.Name, Cells: m.cells(p)}
	if p.Theirs.Name == p.Origin.Name {
		merged.Name = p.Ours.Name
	} else if p.Ours.Name != p.Origin.Name && p.Ours.Name != p.Theirs.Name {
		m.conflict(PiecePath(p.Space, p.Origin.Name), "renamed to "+p.Ours.Name, "renamed to "+p.Theirs.Name)
		merged.Name = prefer(m, p.Ours.Name, p.Theirs.Name)
	}
	return merged
}

// conflictsAt reports one for each of the base's changes.
func (m *merger) conflictsAt(theirs []fabric.LayerChange, ours string) {
	for _, change := range theirs {
		if change.After != nil {
			m.conflict(change.Path, ours, describe(change.After))
		} else {
			m.conflict(change.Path, ours, string(change.Kind))
		}
	}
}

func describe(v *fabric.Value) string {
	if v == nil {
		return string(fabric.Removed)
	}
	return Excerpt(v.String())
}

// Excerpt returns the start of a text, for a Conflict.
func Excerpt(text string) string {
	const room = 200
	if len(text) <= room {
		return text
	}
	return strings.ToValidUTF8(text[:room], "") + "…"
}

func sameCells(a, b *State) bool {
	return !slices.ContainsFunc(fabric.CellNames(), func(name fabric.CellName) bool { return !a.Value(name).Equal(b.Value(name)) })
}

func (m *merger) cells(p Piece) map[fabric.CellName]fabric.Cell {
	cellChanges := func(s *State) []fabric.LayerChange {
		return changes(p.Space, p.Origin, &State{Name: p.Origin.Name, Cells: s.Cells})
	}
	indivisible := slices.ContainsFunc([]*State{p.Origin, p.Ours, p.Theirs}, (*State).Indivisible)
	if theirs := cellChanges(p.Theirs); indivisible && !sameCells(p.Ours, p.Theirs) && len(theirs) > 0 && len(cellChanges(p.Ours)) > 0 {
		m.conflictsAt(theirs, "changed the piece too, which has source or labels")
		return prefer(m, p.Ours.WithLabelsOf(p.Theirs), p.Theirs).Cells
	}
	cells := map[fabric.CellName]fabric.Cell{}
	for _, name := range fabric.CellNames() {
		cells[name] = fabric.Cell{Value: m.value(nil, p.Origin.Value(name), p.Ours.Value(name), p.Theirs.Value(name), func(at fabric.Path, origin, ours, theirs *fabric.Value) {
			for _, d := range differences(PiecePath(p.Space, p.Origin.Name), name, at, origin, theirs) {
				m.conflict(d.Path, describe(ours), describe(theirs))
			}
		})}
	}
	return cells
}

// value goes into objects only: an index of an array may mean another element to each side.
func (m *merger) value(at fabric.Path, origin, ours, theirs *fabric.Value, conflict func(at fabric.Path, origin, ours, theirs *fabric.Value)) *fabric.Value {
	all := func(is func(*fabric.Value) bool) bool {
		return ours != nil && theirs != nil && is(ours) && is(theirs) && (origin == nil || is(origin))
	}
	switch {
	case ours.Equal(origin), ours.Equal(theirs):
		return theirs
	case theirs.Equal(origin):
		return ours
	case origin != nil && all(func(v *fabric.Value) bool { return v.Kind() == fabric.String }):
		text, clashes := textdiff.Merge([]byte(origin.Text()), []byte(ours.Text()), []byte(theirs.Text()), m.preferOurs)
		if len(clashes) > 0 {
			conflict(at, origin, ours, theirs)
		}
		return fabric.NewString(string(text))
	case !all(func(v *fabric.Value) bool { return v.Kind() == fabric.Object && isDir(v) }):
		conflict(at, origin, ours, theirs)
		return prefer(m, ours, theirs)
	}
	var members []fabric.Member
	for _, key := range keysOf(theirs, ours) {
		if v := m.value(at.Child(key), origin.Get(key), ours.Get(key), theirs.Get(key), conflict); v != nil {
			members = append(members, fabric.Member{Key: key, Value: v})
		}
	}
	return fabric.NewObject(members...)
}
