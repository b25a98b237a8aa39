package openfile

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNoEventButItsOwnChangeGivesADescriptorSomethingToCommit(t *testing.T) {
	for s := range stateCount {
		for e := range eventCount {
			next := s.next(e)
			if own := e == onWrite || e == onTruncate; next.pending() && !own {
				require.Equal(t, s, next, "event %d", e)
			}
			if s == dirty && !next.pending() {
				require.Contains(t, []event{onCommit, onReject, onRefuse, onCrash, onRelease}, e, "bytes go only with a result")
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
