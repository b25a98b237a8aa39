package fabric_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/fabricfs/fabricfs/fabric"
)

func apply(t require.TestingT, v *fabric.Value, at int64, patches ...fabric.Patch) (*fabric.Value, []fabric.Patch) {
	next, applied, err := v.Apply(patches, time.Unix(0, at))
	require.NoError(t, err)
	return next, applied
}

func TestContainersBehaveLikeSlices(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keyed := rapid.Bool().Draw(t, "object")
		var model []fabric.Member
		render := func() string {
			parts := make([]string, len(model))
			for i, m := range model {
				parts[i] = m.Value.String()
				if keyed {
					parts[i] = strconv.Quote(m.Key) + ":" + parts[i]
				}
			}
			return fmt.Sprintf(map[bool]string{true: "{%s}", false: "[%s]"}[keyed], strings.Join(parts, ","))
		}
		for i := range rapid.SampledFrom([]int{0, 14, 255, 1020}).Draw(t, "size") {
			model = append(model, fabric.Member{Key: fmt.Sprint("old", i), Value: fabric.NewNull()})
		}
		first, firstText := parse(t, render()), render()
		v := first
		for step := range 30 {
			i := min(len(model), rapid.IntRange(0, len(model)*3/2+1).Draw(t, "position"))
			if i == len(model) {
				model = append(model, fabric.Member{Key: fmt.Sprint("new", step)})
			}
			patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{strconv.Itoa(i)}, Value: parse(t, fmt.Sprintf(`[%d]`, step))}
			if keyed {
				patch.Path[0] = model[i].Key
			}
			if model[i].Value != nil && rapid.Bool().Draw(t, "remove") {
				patch.Op, model = fabric.Remove, slices.Delete(model, i, i+1)
			} else {
				model[i].Value = patch.Value
			}
			v, _ = apply(t, v, int64(step+1), patch)
		}
		requireRenders(t, render(), v)
		require.True(t, v.Equal(parse(t, render())))
		for i, m := range model {
			require.True(t, m.Value.Equal(v.Get(v.Member(i).Key)))
		}
		require.Equal(t, firstText, first.String(), "an earlier revision never changes")
	})
}

func TestModTimesMoveOnlyWhereSomethingChangedAndSurviveASnapshot(t *testing.T) {
	at := fabric.ParsePointer
	v, _ := apply(t, fabric.NewObject(), 1, fabric.Patch{Op: fabric.Set, Value: parse(t, `{"a":{"x":1,"y":1},"list":[{"k":1},{"k":2},3],"tail":[1,2]}`)})
	v, _ = apply(t, v, 2, fabric.Patch{Op: fabric.Set, Path: at("/a/x"), Value: fabric.NewNull()})
	v, _ = apply(t, v, 3, fabric.Patch{Op: fabric.Remove, Path: at("/list/0")})
	v, _ = apply(t, v, 4, fabric.Patch{Op: fabric.Remove, Path: at("/tail/1")})
	restored, err := fabric.UnmarshalSnapshot(v.MarshalSnapshot())
	require.NoError(t, err)
	for pointer, want := range map[string]int64{"": 4, "/a": 2, "/a/x": 2, "/a/y": 1, "/list/0/k": 3, "/tail": 4, "/tail/0": 1} {
		require.Equal(t, want, v.ModTime(at(pointer)).UnixNano(), pointer)
		require.Equal(t, want, restored.ModTime(at(pointer)).UnixNano(), pointer)
	}
	text, times := v.MarshalSnapshot()
	_, err = fabric.UnmarshalSnapshot(text, times[:len(times)-1])
	require.Error(t, err)
}

func TestPathsFollowTheirValues(t *testing.T) {
	at := fabric.ParsePointer
	v := parse(t, `{"list":[{"k":0},{"k":1},{"k":2}],"o":{"1":"a","2":"b"}}`)
	for _, c := range []struct {
		patch      fabric.Patch
		path, want string
	}{
		{fabric.Patch{Op: fabric.Remove, Path: at("/list/1")}, "/list/2/k", "/list/1/k"},
		{fabric.Patch{Op: fabric.Remove, Path: at("/list/1")}, "/list/0/k", "/list/0/k"},
		{fabric.Patch{Op: fabric.Remove, Path: at("/list/1")}, "/list/1/k", "gone"},
		{fabric.Patch{Op: fabric.Remove, Path: at("/o/1")}, "/o/2", "/o/2"},
		{fabric.Patch{Op: fabric.Move, From: at("/o"), Path: at("/p")}, "/o/2", "/p/2"},
		{fabric.Patch{Op: fabric.Move, From: at("/list/0"), Path: at("/list/2/in")}, "/list/0/k", "/list/1/in/k"},
		{fabric.Patch{Op: fabric.Move, From: at("/o/1"), Path: at("/o")}, "/o/1", "/o"},
	} {
		next, applied := apply(t, v, 1, c.patch)
		decoded, err := fabric.UnmarshalPatches(fabric.MarshalPatches(applied))
		require.NoError(t, err)
		followed, kept := decoded[0].Follow(at(c.path))
		require.Equal(t, c.want != "gone", kept)
		if kept {
			require.Equal(t, c.want, followed.Pointer())
			require.True(t, v.At(at(c.path)).Equal(next.At(followed)))
		}
	}
}

func TestTimeMovesOnWhenTheClockGoesBack(t *testing.T) {
	v, _ := apply(t, fabric.NewObject(), 100, fabric.Patch{Op: fabric.Set, Value: fabric.NewObject()})
	edit := fabric.Edit{Base: fabric.Cell{Value: v}, Patches: []fabric.Patch{{Op: fabric.Set, Path: fabric.Path{"a"}, Value: fabric.NewNull()}}}
	_, after, _, err := edit.Rebase(nil, time.Unix(0, 50))
	require.NoError(t, err)
	require.Equal(t, int64(101), after.ModTime(nil).UnixNano())
}

func TestADiffLeadsFromOneValueToTheOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		from, to := parse(t, document(3).Draw(t, "from")), parse(t, document(3).Draw(t, "to"))
		patched, _ := apply(t, from, 1, fabric.Diff(nil, from, to)...)
		require.Equal(t, to.String(), patched.String())
	})
	require.Equal(t, []fabric.Patch{{Op: fabric.Remove, Path: fabric.Path{"a", "1"}}},
		fabric.Diff(nil, parse(t, `{"a":[1,2,3],"b":1}`), parse(t, `{"b":1,"a":[1,3]}`)))
}

func TestALineEndingOutlastsTheLogAndTheSnapshot(t *testing.T) {
	for _, ending := range []fabric.LineEnding{fabric.NoEnding, fabric.LF, fabric.CRLF} {
		set := fabric.Patch{Op: fabric.Set, Path: fabric.Path{"1"}, Value: fabric.NewString("text ").WithLineEnding(ending)}
		patches, err := fabric.UnmarshalPatches(fabric.MarshalPatches([]fabric.Patch{set, {Op: fabric.Remove, Path: fabric.Path{"0"}}}))
		require.NoError(t, err)
		v, _, err := fabric.NewArray(fabric.NewNull()).Apply(patches, time.Now())
		require.NoError(t, err)
		v, err = fabric.UnmarshalSnapshot(v.MarshalSnapshot())
		require.NoError(t, err)
		require.Equal(t, `["text "]`, v.String())
		require.Equal(t, ending, v.Get("0").LineEnding())
	}
}
