package layout

import (
	"slices"
	"strconv"

	"github.com/fabricfs/fabricfs/fabric"
)

// Gaps are the names that a directory leaves out of an array, in rising order.
// Its elements take the other names in turn. No method changes it.
type Gaps []Gap

// Gap is the names from From up to To, which is not one of them.
type Gap struct{ From, To int }

// noElement is no index, so nothing is at a path with it.
const noElement = "-"

// Index returns the element that has a name or, in a gap, the one that follows it.
func (g Gaps) Index(name int) (index int, inGap bool) {
	index = name
	for _, gap := range g {
		if gap.From <= name {
			index, inGap = index-(min(gap.To, name)-gap.From), name < gap.To
		}
	}
	return index, inGap
}

// Name returns that of an element.
func (g Gaps) Name(index int) int {
	for _, gap := range g {
		if gap.From <= index {
			index += gap.To - gap.From
		}
	}
	return index
}

// Key is Index for the key of a step.
func (g Gaps) Key(name string) string {
	number, isIndex := fabric.ParseIndex(name)
	if !isIndex || len(g) == 0 {
		return name
	}
	index, inGap := g.Index(number)
	if inGap {
		return noElement
	}
	return strconv.Itoa(index)
}

// NameOf is Name for a key.
func (g Gaps) NameOf(key string) string {
	if index, isIndex := fabric.ParseIndex(key); isIndex && len(g) > 0 {
		return strconv.Itoa(g.Name(index))
	}
	return key
}

// Without returns the gaps with a name given to an element.
func (g Gaps) Without(name int) (rest Gaps) {
	for _, gap := range g {
		for _, part := range [...]Gap{{gap.From, min(gap.To, name)}, {max(gap.From, name+1), gap.To}} {
			if part.From < part.To {
				rest = append(rest, part)
			}
		}
	}
	return rest
}

// With returns the gaps with a name among them.
func (g Gaps) With(name int) Gaps {
	joined, rest := Gap{name, name + 1}, Gaps{}
	for _, gap := range g {
		if gap.To < name || gap.From > name+1 {
			rest = append(rest, gap)
		} else {
			joined = Gap{min(gap.From, joined.From), max(gap.To, joined.To)}
		}
	}
	i, _ := slices.BinarySearchFunc(rest, joined.From, func(gap Gap, from int) int { return gap.From - from })
	return slices.Insert(rest, i, joined)
}
