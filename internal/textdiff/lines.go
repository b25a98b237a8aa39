// Package textdiff compares and merges text by lines, and writes patches in git's format.
package textdiff

import (
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff/lcs"
)

// IsText reports whether content can be handled by lines.
func IsText(content []byte) bool { return !slices.Contains(content, 0) }

func splitLines(text []byte) []string { return slices.Collect(strings.Lines(string(text))) }

// edit replaces the lines from start to before end.
type edit struct {
	start, end int
	lines      []string
}

// diff cuts both texts at the lines that each has once. The library's search is
// shallow, and would take all between a long file's first and last changes for one.
func diff(a, b []string) (edits []edit) {
	var from match
	for _, to := range append(anchors(a, b), match{len(a), len(b)}) {
		if before, after := a[from.a:to.a], b[from.b:to.b]; !slices.Equal(before, after) {
			for _, d := range lcs.DiffLines(before, after) {
				edits = append(edits, edit{from.a + d.Start, from.a + d.End, after[d.ReplStart:d.ReplEnd]})
			}
		}
		from = match{to.a + 1, to.b + 1}
	}
	return edits
}

// match is the positions of one line in both texts.
type match struct{ a, b int }

// anchors returns the most lines that each text has once, and that are in the same order in both.
func anchors(a, b []string) []match {
	inA, inB := uniqueLines(a), uniqueLines(b)
	// Ends has the least last match of an ordered run of each length, and previous leads back from it.
	var ends []match
	previous := map[match]match{}
	for i, line := range a {
		j, inBoth := inB[line]
		if !inBoth || j < 0 || inA[line] < 0 {
			continue
		}
		length, _ := slices.BinarySearchFunc(ends, j, func(m match, j int) int { return m.b - j })
		if length > 0 {
			previous[match{i, j}] = ends[length-1]
		}
		if length == len(ends) {
			ends = append(ends, match{})
		}
		ends[length] = match{i, j}
	}
	for i := len(ends) - 1; i > 0; i-- {
		ends[i-1] = previous[ends[i]]
	}
	return ends
}

// uniqueLines maps each line to its position, or to -1 if it has several.
func uniqueLines(lines []string) map[string]int {
	positions := make(map[string]int, len(lines))
	for i, line := range lines {
		if _, seen := positions[line]; seen {
			i = -1
		}
		positions[line] = i
	}
	return positions
}
