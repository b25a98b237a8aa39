package scratch_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

func state(t *testing.T, name, input string) *scratch.State {
	t.Helper()
	s := &scratch.State{Name: name, Cells: map[fabric.CellName]fabric.Cell{}}
	for _, cell := range fabric.CellNames() {
		s.Cells[cell] = fabric.Cell{Value: fabric.NewObject()}
	}
	value, err := fabric.Parse([]byte(input))
	require.NoError(t, err)
	s.Cells[fabric.Input] = fabric.Cell{Value: value}
	return s
}

func ownName(name string) scratch.Outcome {
	return scratch.Outcome{ID: fabric.PieceID(name), From: (&scratch.State{Name: name}).With(fabric.Input, fabric.NewNull())}
}

func TestChangesNameThePathsThatALayerHasTouched(t *testing.T) {
	changes := scratch.Piece{Space: "s", Origin: state(t, "p", `{"a":1,"o":{"b":1},"same":1}`), Ours: state(t, "q", `{"a":2,"o":{"c":1},"same":1}`)}.Changes()
	got := map[string]fabric.Difference{}
	for _, change := range changes {
		got[change.Path] = change.Kind
	}
	require.Equal(t, map[string]fabric.Difference{
		"s/pieces/q": fabric.Renamed, "s/pieces/q/input/a": fabric.Modified, "s/pieces/q/input/o/b": fabric.Removed, "s/pieces/q/input/o/c": fabric.Added,
	}, got)
}

func TestChangesToDifferentKeysAreMerged(t *testing.T) {
	p := scratch.Piece{Origin: state(t, "p", `{"o":{"a":1,"b":1},"x":1}`), Ours: state(t, "p", `{"o":{"a":2,"b":1}}`), Theirs: state(t, "p", `{"o":{"a":1,"b":3},"x":1,"y":1}`)}
	outcomes, conflicts := scratch.Merge([]scratch.Piece{p}, ownName, false)
	require.Empty(t, conflicts)
	commits := scratch.Commits("s", outcomes)
	require.Len(t, commits[2].Edits, 1)
	merged, _, err := p.Theirs.Cells[fabric.Input].Value.Apply(commits[2].Edits[0].Patches, time.Time{})
	require.NoError(t, err)
	require.Equal(t, `{"o":{"a":2,"b":3},"y":1}`, merged.String())
}

func TestChangesThatMeetAreConflicts(t *testing.T) {
	in := func(input string) *scratch.State { return state(t, "p", input) }
	for want, p := range map[string]scratch.Piece{
		"s/pieces/p/input/a":    {Origin: in(`{"a":1}`), Ours: in(`{"a":2}`), Theirs: in(`{"a":3}`)},
		"s/pieces/p/input/l/1":  {Origin: in(`{"l":[1,1]}`), Ours: in(`{"l":[2,1]}`), Theirs: in(`{"l":[1,2]}`)},
		"s/pieces/p/input/kept": {Origin: in(`{}`), Theirs: in(`{"kept":1}`)},
		"s/pieces/p":            {Origin: in(`{}`), Ours: in(`{"a":1}`)},
		"s/pieces/taken":        {Ours: state(t, "taken", `{}`)},
	} {
		p.Space = "s"
		_, conflicts := scratch.Merge([]scratch.Piece{p}, ownName, false)
		require.Len(t, conflicts, 1)
		require.Equal(t, want, conflicts[0].Path)
	}
}

func TestSwappedNamesAreGivenUpBeforeTheyAreTaken(t *testing.T) {
	a, b := state(t, "a", `{}`), state(t, "b", `{}`)
	pieces := []scratch.Piece{{ID: "id-a", Origin: a, Ours: b, Theirs: a}, {ID: "id-b", Origin: b, Ours: a, Theirs: b}}
	outcomes, conflicts := scratch.Merge(pieces, func(name string) scratch.Outcome { return ownName("id-" + name) }, false)
	require.Empty(t, conflicts)
	commits := scratch.Commits("s", outcomes)
	require.ElementsMatch(t, []fabric.PieceName{{ID: "id-a", Name: "id-a"}, {ID: "id-b", Name: "id-b"}}, commits[0].Rename)
	require.Equal(t, []fabric.PieceName{{ID: "id-a", Name: "b"}, {ID: "id-b", Name: "a"}}, commits[1].Rename)
}

func TestThePreferredSideWinsOnlyWhereBothHaveChanged(t *testing.T) {
	p := scratch.Piece{
		Origin: state(t, "p", `{"a":1,"text":"1\n2\n3\n"}`),
		Ours:   state(t, "p", `{"a":2,"text":"one\n2\n3\n","new":{"x":1}}`),
		Theirs: state(t, "p", `{"a":3,"text":"1\n2\nthree\n","new":{"y":1}}`),
	}
	for preferOurs, a := range map[bool]string{true: "2", false: "3"} {
		outcomes, conflicts := scratch.Merge([]scratch.Piece{p}, ownName, preferOurs)
		require.Equal(t, []fabric.Conflict{{Path: scratch.PiecePath("", "p") + "/input/a", Layer: "2", Base: "3"}}, conflicts)
		require.JSONEq(t, `{"a":`+a+`,"text":"one\n2\nthree\n","new":{"x":1,"y":1}}`, outcomes[0].To.Value(fabric.Input).String())
	}
}

func TestARenameThatLosesTakesItsOldNameBack(t *testing.T) {
	old := state(t, "old", `{}`)
	pieces := []scratch.Piece{{ID: "new", Ours: state(t, "old", `{}`)}, {ID: "old", Origin: old, Ours: state(t, "taken", `{}`), Theirs: old}}
	outcomes, conflicts := scratch.Merge(pieces, ownName, false)
	require.Len(t, conflicts, 2)
	require.Nil(t, outcomes[0].To)
	require.Equal(t, "old", outcomes[1].To.Name)
}
