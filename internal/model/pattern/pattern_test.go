package pattern_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
)

const counter = `let calls = 0;
export const result = (input) => ({ double: input.n * 2 });
export const handlers = {
  add: { schema: { type: "object", properties: { by: { type: "integer", default: 1, maximum: 9 } } }, run(input, { by }) { input.n += by; } },
  leak: { run(input) { throw new Error("n is " + input.n); } },
  spin: { run() { for (;;); } },
};
export const tools = { peek: { run() { return [++calls, typeof require, typeof fetch, typeof setTimeout]; } } };
`

// install makes a piece whose input is {"n":2}.
func install(t testing.TB, code string) (layout.Live, error) {
	t.Helper()
	input, err := fabric.Parse([]byte(`{"n":2}`))
	require.NoError(t, err)
	create := layout.Ready{Create: []fabric.NewPiece{{Source: layout.Uninstalled(code), Input: input}}}
	commit, err := new(pattern.Evaluator).Plan(t.Context(), layout.Evaluation{Planner: create})
	cell := func(name fabric.CellName, v *fabric.Value) fabric.Cell {
		return fabric.Cell{Ref: fabric.CellRef{Name: name}, Value: v}
	}
	return layout.Live{Source: cell(fabric.Source, commit.Create[0].Source), Input: cell(fabric.Input, input), Result: cell(fabric.Result, commit.Create[0].Result)}, err
}

func invoke(t *testing.T, limit time.Duration, handler, payload string) (fabric.Commit, error) {
	t.Helper()
	live, err := install(t, counter)
	require.NoError(t, err)
	e := pattern.Evaluator{TimeLimit: limit}
	return e.Plan(t.Context(), layout.Evaluation{Planner: layout.Invoke{Name: handler, Payload: []byte(payload)}, Live: live})
}

func TestAHandlersCommitHasTheNewInputAndTheResultThatFollows(t *testing.T) {
	for payload, want := range map[string][]string{`{}`: {"3", "6"}, `{"by":5}`: {"7", "14"}} {
		commit, err := invoke(t, 0, "add", payload)
		require.NoError(t, err)
		after := map[fabric.CellName]*fabric.Value{}
		for _, edit := range commit.Edits {
			after[edit.Base.Ref.Name], _, err = edit.Base.Value.Apply(edit.Patches, time.Time{})
			require.NoError(t, err)
		}
		require.Equal(t, want, []string{after[fabric.Input].Get("n").String(), after[fabric.Result].Get("double").String()})
		require.Contains(t, after, fabric.Source, "the commit depends on the code")
	}
}

func TestACallFailsForABadPayloadAMissingHandlerOrTooMuchTime(t *testing.T) {
	_, err := invoke(t, 0, "add", `{"by":10}`)
	require.ErrorContains(t, err, "maximum")
	_, err = invoke(t, 0, "gone", `{}`)
	require.ErrorIs(t, err, fabric.ErrStale)
	_, err = invoke(t, 50*time.Millisecond, "spin", `{}`)
	require.ErrorContains(t, err, "longer than 50ms")
}

func TestAnErrorsSummaryShowsNoData(t *testing.T) {
	_, err := invoke(t, 0, "leak", `{}`)
	var failure *layout.PatternError
	require.ErrorAs(t, err, &failure)
	require.Contains(t, failure.Summary, "main.js:5")
	require.NotContains(t, failure.Summary, "n is 2")
	require.Contains(t, failure.Detail, "n is 2")
}

func TestBadSourceIsInvalid(t *testing.T) {
	for code, want := range map[string]string{
		"\nexport const = 1": "main.js:2", "export const result = () => [1]": "must return an object", pattern.NativeSource("absent"): "no Go pattern",
	} {
		_, err := install(t, code)
		var failure *layout.PatternError
		require.ErrorAs(t, err, &failure)
		require.True(t, failure.Invalid)
		require.Contains(t, failure.Detail, want)
	}
}

func TestCodeKeepsNothingBetweenCallsAndHasNoHost(t *testing.T) {
	live, err := install(t, counter)
	require.NoError(t, err)
	var e pattern.Evaluator
	for range 2 {
		value, err := e.Tool(t.Context(), live, "peek", []byte(`{}`))
		require.NoError(t, err)
		require.Equal(t, `[1,"undefined","undefined","undefined"]`, value.String())
	}
}

func TestABuiltInStopsAtTheTimeLimit(t *testing.T) {
	live, err := install(t, `export const tools = { slow: { run: () => [].includes.call({ length: 2 ** 50 }, 1) } };`)
	require.NoError(t, err)
	e := pattern.Evaluator{TimeLimit: 50 * time.Millisecond}
	_, err = e.Tool(t.Context(), live, "slow", []byte(`{}`))
	require.ErrorContains(t, err, "longer than 50ms")
}

// BenchmarkSmallHandler includes making and freeing the sandbox.
func BenchmarkSmallHandler(b *testing.B) {
	live, err := install(b, counter)
	require.NoError(b, err)
	supply, schemas := &pattern.Supply{}, &pattern.Schemas{}
	defer supply.Close()
	for b.Loop() {
		e := pattern.Evaluator{Supply: supply, Schemas: schemas}
		_, err := e.Plan(b.Context(), layout.Evaluation{Planner: layout.Invoke{Name: "add", Payload: []byte(`{}`)}, Live: live})
		require.NoError(b, err)
		supply.Restock()
	}
}
