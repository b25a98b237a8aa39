package fabric_test

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/fabricfs/fabricfs/fabric"
)

// unpacked builds a value of about this many parts without the parser, which alone packs.
func unpacked(t *rapid.T, parts int) *fabric.Value {
	if parts <= 1 {
		return parse(t, rapid.SampledFrom([]string{
			`1`, `-0.50`, `null`, `true`, `[]`, `{}`, `""`, `"\u0000,\"\ud800"`, `[[[1]]]`, `"` + strings.Repeat("é", 300) + `"`,
		}).Draw(t, "leaf"))
	}
	count := min(parts, rapid.SampledFrom([]int{1, 3, 20, 300}).Draw(t, "count"))
	var (
		members  []fabric.Member
		elements []*fabric.Value
	)
	for i := range count {
		elements = append(elements, unpacked(t, parts/(count+1)))
		members = append(members, fabric.Member{Key: fmt.Sprint("k\n", i), Value: elements[i]})
	}
	if rapid.Bool().Draw(t, "object") {
		return fabric.NewObject(members...)
	}
	return fabric.NewArray(elements...)
}

func somePath(t *rapid.T, v *fabric.Value) (path fabric.Path) {
	for v.Len() > 0 && (len(path) == 0 || rapid.IntRange(0, 3).Draw(t, "deeper") > 0) {
		m := v.Member(rapid.IntRange(0, v.Len()-1).Draw(t, "member"))
		path, v = path.Child(m.Key), m.Value
	}
	return path
}

func TestAPackedValueBehavesLikeAnyOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := unpacked(t, 600)
		firstText := want.String()
		first := parse(t, string(want.View())+strings.Repeat(" ", 16<<10))
		got := first
		for step := int64(1); step < 12 && want.Len() > 0; step++ {
			patch := fabric.Patch{Op: fabric.Set, Path: somePath(t, want), Value: unpacked(t, 1)}
			switch target := want.At(patch.Path); rapid.IntRange(0, 3).Draw(t, "change") {
			case 0:
				patch.Op = fabric.Remove
			case 1:
				if target.IsContainer() {
					patch.Path = patch.Path.Child(strconv.Itoa(target.Len()))
				}
			case 2:
				patch.Value = fabric.NewString("line").WithLineEnding(fabric.CRLF)
			}
			want, _ = apply(t, want, step, patch)
			got, _ = apply(t, got, step, patch)
			require.True(t, got.Equal(want) && want.Equal(got))
		}
		require.Equal(t, want.View(), got.View())
		offset := rapid.IntRange(0, want.ViewSize()).Draw(t, "offset")
		require.Equal(t, want.ViewRange(offset, 99), got.ViewRange(offset, 99))
		wantText, wantTimes := want.MarshalSnapshot()
		restored, err := fabric.UnmarshalSnapshot(append(wantText, strings.Repeat(" ", 16<<10)...), wantTimes)
		require.NoError(t, err)
		for _, v := range []*fabric.Value{got, restored} {
			text, times := v.MarshalSnapshot()
			require.Equal(t, string(wantText), string(text))
			require.Equal(t, wantTimes, times)
		}
		require.Equal(t, firstText, first.String(), "an earlier revision never changes")
	})
}

func repeated(opening string, count int, member func(i int) string, closing string) string {
	members := make([]string, count)
	for i := range members {
		members[i] = member(i)
	}
	return opening + strings.Join(members, ",") + closing
}

func TestOfDuplicateKeysInALargeObjectTheLastWins(t *testing.T) {
	for _, count := range []int{40, 4000} {
		half := count / 2
		twice := repeated("{", count, func(i int) string { return fmt.Sprintf(`"%d":%d`, i%half, i) }, "}")
		once := repeated("{", half, func(i int) string { return fmt.Sprintf(`"%d":%d`, i, half+i) }, "}")
		require.Equal(t, once, parse(t, twice).String())
		require.False(t, parse(t, once).Equal(parse(t, strings.Replace(once, `"1":`, `"x":`, 1))))
	}
}

func TestAValueHoldsAFewTimesItsTextAndSaysSo(t *testing.T) {
	inUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	texts := []string{repeated("{", 40_000, func(i int) string { return `"` + strconv.FormatInt(int64(i), 36) + `":1` }, "}")}
	for _, element := range []string{`1`, `[]`, `{}`, `""`, `{"a":1}`, "[" + strings.Repeat("1,", 255) + "1]", strings.Repeat("[", 500) + strings.Repeat("]", 500)} {
		texts = append(texts, repeated("[", 400_000/(len(element)+1), func(int) string { return element }, "]"))
	}
	for _, text := range texts {
		before := inUse()
		v := parse(t, text)
		held := inUse() - before
		require.Less(t, held, 6*len(text), text[:20])
		require.InEpsilon(t, held, v.Footprint(), 0.5, text[:20])
		require.Equal(t, text, v.String())
	}
}

func TestALargeValueKeepsNoPartOfItsInput(t *testing.T) {
	long := strings.Repeat("x", 70_000)
	for _, text := range []string{`"` + long + `"`, `{"a":[1,"` + long + `"],"b":"c"}`, `{"a":1,"` + long + `":["` + long + `"],"b":2}`} {
		input := []byte(text)
		v, err := fabric.Parse(input)
		require.NoError(t, err)
		clear(input)
		require.Equal(t, text, v.String())
		require.Equal(t, len(text), v.Size())
	}
}

func TestLargeValuesThatDifferOnlyDeepInsideAreNotEqual(t *testing.T) {
	with := func(last string) *fabric.Value {
		return parse(t, repeated("[", 40, func(int) string { return `{"a":["` + strings.Repeat("x", 600) + last + `"]}` }, "]"))
	}
	require.True(t, with("a").Equal(with("a")))
	require.False(t, with("a").Equal(with("b")))
}
