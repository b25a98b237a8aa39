package handle

import (
	"os"
	"reflect"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
)

func TestNoEventButItsOwnChangeGivesADescriptorSomethingToCommit(t *testing.T) {
	for s := range stateCount {
		for e := range eventCount {
			next := s.next(e)
			if own := e == onWrite || e == onTruncate; next.pending() && !own {
				require.Equal(t, s, next, "event %d", e)
			}
			if s == dirty && !next.pending() {
				require.Contains(t, []event{onCommit, onReject, onRefuse, onCrash, onRelease}, e, "bytes go only with a verdict")
			}
		}
		require.Equal(t, closed, s.next(onRelease))
	}
	require.False(t, truncated.next(onOthersWrite).pending(), "a truncation does not outlast a later write")
}

func TestWhereAWriteStarts(t *testing.T) {
	text := &revision{size: 3, text: true}
	own := &revision{size: 3, text: true, own: true}
	for name, c := range map[string]struct {
		position
		want start
	}{
		"after O_TRUNC":                        {position{state: truncated}, fromNothing},
		"after another's truncation":           {position{state: committed, end: 6, length: 6, emptied: true}, fromNothing},
		"a racing writer's first":              {position{state: overtaken}, fromNothing},
		"a racing writer's next":               {position{state: dirty, end: 4, length: 4, offset: 4, emptied: true}, fromBuffer},
		"an append after being overtaken":      {position{state: overtaken, append: true}, fromEnd},
		"in place":                             {position{state: clean, offset: 1}, unknownStart},
		"in place, with the revision":          {position{state: clean, offset: 1, newest: text}, fromNewest},
		"at the end":                           {position{state: clean, offset: 3, newest: text}, fromEnd},
		"at the end of a view":                 {position{state: clean, offset: 3, newest: &revision{size: 3}}, fromNewest},
		"on past a dropped line break":         {position{state: observed, end: 4, length: 4, offset: 4, newest: own}, fromBuffer},
		"appending before that line break":     {position{state: observed, end: 4, length: 4, offset: 3, newest: own}, fromEnd},
		"appending to another's equal length":  {position{state: observed, end: 3, length: 3, offset: 3, newest: text}, fromEnd},
		"back into its own spelling":           {position{state: committed, end: 5, length: 5, offset: 1, newest: own}, fromBuffer},
		"back into the stored one":             {position{state: observed, end: 5, length: 5, offset: 1, newest: own}, fromNewest},
		"after a refusal":                      {position{state: failed, offset: 2}, noStart},
		"after a refusal and a truncation":     {position{state: failed, emptied: true}, fromNothing},
		"after a crash":                        {position{state: forgotten, end: 4, offset: 4, newest: text}, noStart},
		"a proxy's next program after a crash": {position{state: forgotten, end: 4, offset: 3, newest: text, proxied: true}, fromEnd},
	} {
		require.Equal(t, c.want, c.start(), name)
	}
}

// fill sets every field, so that one that is added later is not left out of the ledger.
func fill(v reflect.Value) {
	for i := range v.NumField() {
		switch field := v.Field(i); {
		case field.Kind() == reflect.Struct:
			fill(field)
		case field.Kind() == reflect.Bool:
			field.SetBool(true)
		case field.Kind() == reflect.String:
			field.SetString("text")
		case field.CanInt():
			field.SetInt(int64(i + 1))
		default:
			field.SetUint(uint64(i + 1))
		}
	}
}

func TestAllOfAnOpenFileSurvivesTheLedger(t *testing.T) {
	for s := range stateCount {
		f := &file{proxied: true, writer: &writer{state: s, extent: soleTail, end: 7, edited: 8, noted: 9, emptied: 10}}
		fill(reflect.ValueOf(&f.OpenFile).Elem())
		f.data, f.saving = []byte("bytes"), &saving{length: 3, edited: 6}
		if s == failed || s == rejected {
			f.cause = errEarlier
		}
		back := decode(f.encode(true))
		back.checker, back.checked = nil, 0 // worked out again from the bytes
		require.Equal(t, f, back, "in process %d", os.Getpid())

		back = decode(f.encode(false))
		require.Equal(t, f.OpenFile, back.OpenFile)
		require.Equal(t, s.next(onCrash), back.state)
		require.Equal(t, messages.Stamp(8), back.edited)
	}
	require.Equal(t, 12, reflect.TypeFor[writer]().NumField(), "a new field needs its place in the record, and here")
}
