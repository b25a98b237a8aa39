package textdiff

import (
	"math"
	"strings"
)

// Conflict is a place that both sides have changed in different ways.
type Conflict struct {
	// Line counts from one, in the origin.
	Line         int
	Ours, Theirs string
}

// Merge applies the changes of both sides to their origin. Changes that overlap or
// touch are conflicts, as in git, and get our lines if preferOurs is set, and else theirs.
func Merge(origin, ours, theirs []byte, preferOurs bool) (merged []byte, conflicts []Conflict) {
	lines := splitLines(origin)
	sides := [2][]edit{diff(lines, splitLines(ours)), diff(lines, splitLines(theirs))}
	done := 0
	for len(sides[0])+len(sides[1]) > 0 {
		start, end, taken := nextRegion(sides)
		var texts [2]string
		for i := range sides {
			texts[i], sides[i] = applied(lines, start, end, sides[i][:taken[i]]), sides[i][taken[i]:]
		}
		if taken[0] > 0 && taken[1] > 0 && texts[0] != texts[1] {
			conflicts = append(conflicts, Conflict{start + 1, texts[0], texts[1]})
		}
		text := texts[1]
		if taken[1] == 0 || taken[0] > 0 && preferOurs {
			text = texts[0]
		}
		merged, done = append(append(merged, applied(lines, done, start, nil)...), text...), end
	}
	return append(merged, applied(lines, done, len(lines), nil)...), conflicts
}

// nextRegion returns the first run of edits that touch each other, and how many of each side's are in it.
func nextRegion(sides [2][]edit) (start, end int, taken [2]int) {
	start = math.MaxInt
	for _, edits := range sides {
		if len(edits) > 0 {
			start = min(start, edits[0].start)
		}
	}
	end = start
	for grown := true; grown; {
		grown = false
		for i, edits := range sides {
			if taken[i] < len(edits) && edits[taken[i]].start <= end {
				end, grown = max(end, edits[taken[i]].end), true
				taken[i]++
			}
		}
	}
	return start, end, taken
}

func applied(lines []string, start, end int, edits []edit) string {
	var text []string
	for _, e := range edits {
		text, start = append(append(text, lines[start:e.start]...), e.lines...), e.end
	}
	return strings.Join(append(text, lines[start:end]...), "")
}
