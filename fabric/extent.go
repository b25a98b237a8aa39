package fabric

// extent measures a value, or a run of members, so that sizes and limits are
// known without walking it.
type extent struct {
	compact  int // bytes as compact JSON
	indented int // bytes as a view, not counting the indentation of outer levels
	newlines int // line breaks in the view
	overhead int // bytes of memory beyond the text
	depth    int
}

// perValue is about the memory that a Value takes, with its place in a list.
const perValue = 120

func (e *extent) add(other extent) {
	e.compact += other.compact
	e.indented += other.indented
	e.newlines += other.newlines
	e.overhead += other.overhead
	e.depth = max(e.depth, other.depth)
}

// viewSize is the length in a view when nested level deep.
func (e extent) viewSize(level int) int {
	return e.indented + len(indent)*level*e.newlines
}

// sameText reports whether both could be the extents of one text.
func (e extent) sameText(other extent) bool {
	e.overhead = other.overhead
	return e == other
}

func (v *Value) extent() extent {
	switch {
	case v.members == nil:
		return extent{compact: int(v.size), indented: int(v.size), overhead: perValue}
	case v.members.count == 0:
		return extent{compact: 2, indented: 2, overhead: perValue, depth: 1}
	}
	// Add the brackets and the line break before the closing one; drop the last comma.
	e := v.members.extent
	return extent{e.compact + 1, e.indented + 2, e.newlines + 1, e.overhead + perValue, e.depth + 1}
}

// extent counts the member's line break, indentation, key, value and comma.
func (m *member) extent(keyed bool) extent {
	e := m.value.extent()
	e.indented = len("\n") + len(indent) + e.viewSize(1) + len(",")
	e.compact += len(",")
	e.newlines++
	if keyed {
		key := quotedSize(m.key)
		e.compact += key + len(":")
		e.indented += key + len(": ")
	}
	return e
}
