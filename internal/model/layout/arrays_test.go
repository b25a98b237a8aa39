package layout_test

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

func parse(t *testing.T, text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	require.NoError(t, err)
	return v
}

func TestGapsMatchASetOfNames(t *testing.T) {
	var (
		absent [20]bool
		gaps   layout.Gaps
	)
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		name := random.IntN(len(absent))
		absent[name] = random.IntN(2) == 0
		if absent[name] {
			gaps = gaps.With(name)
		} else {
			gaps = gaps.Without(name)
		}
		next := 0
		for name, isAbsent := range absent {
			index, inGap := gaps.Index(name)
			require.Equal(t, []any{next, isAbsent}, []any{index, inGap}, gaps)
			if !isAbsent {
				require.Equal(t, name, gaps.Name(next), gaps)
				next++
			}
		}
	}
}

func TestAnInsertionMovesTheElementsBehindIt(t *testing.T) {
	cell := fabric.Cell{Value: parse(t, `{"l":["a","b","c"]}`)}
	at := func(path ...string) layout.Target {
		return layout.Target{Location: layout.Location{Role: layout.Value, Path: path}, Base: cell}
	}
	for index, want := range []string{`["x","a","b","c"]`, `["a","x","b","c"]`, `["a","b","x","c"]`, `["a","b","c","x"]`} {
		commit, err := layout.Insert{Planner: layout.CreateValue{At: at("l", "3"), Value: fabric.NewString("x")}, Array: at("l"), Index: index}.Plan()
		require.NoError(t, err)
		after, applied, err := cell.Value.Apply(commit.Edits[0].Patches, time.Now())
		require.NoError(t, err)
		require.Equal(t, want, after.Get("l").String())
		for i, element := range []string{"a", "b", "c"} {
			path := fabric.Path{"l", strconv.Itoa(i)}
			for _, patch := range applied {
				path, _ = patch.Follow(path)
			}
			require.Equal(t, element, after.At(path).Text(), "an open file follows")
		}
	}
}

func TestRemovalsAreMadeAgainByName(t *testing.T) {
	removal := func(index int, text string) layout.Removal {
		return layout.Removal{Index: index, Value: fabric.NewString(text)}
	}
	array, meant := layout.AsNamed(parse(t, `["a","c"]`), []layout.Removal{removal(1, "b"), removal(2, "d")})
	require.Equal(t, `["a","d"]`, array.String())
	require.Equal(t, "c", meant[1].Value.Text())
	for _, removals := range [][]layout.Removal{{removal(2, "c"), removal(1, "b")}, {removal(1, "b"), removal(1, "c")}} {
		array, _ = layout.AsNamed(parse(t, `["a","d"]`), removals)
		require.Nil(t, array)
	}
}
