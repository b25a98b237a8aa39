package fabric

import (
	"iter"
	"slices"
	"sort"
)

// indexFrom is the size from which an object's keys are hashed.
const indexFrom = 16

// members is the immutable content of an object or array. A change copies one
// chunk and the list of chunks, and shares the rest.
type members struct {
	chunks []chunk   // none is empty
	index  *keyIndex // large objects only
	extent extent
	count  int
	floor  int64 // everything inside counts as changed at this time or later
	keyed  bool
	large  bool // made by a packer
}

type position struct{ chunk, offset int }

// newMembers takes ownership of list. It keeps each key at its first position with its last value.
func newMembers(list []member, keyed bool) *members {
	if keyed && len(list) < indexFrom {
		list = dedupe(list)
	}
	for i := range list {
		list[i].order = i
	}
	m := &members{keyed: keyed, chunks: make([]chunk, 0, (len(list)+chunkSize-1)/chunkSize)}
	for run := range slices.Chunk(list, chunkSize) {
		m.chunks = append(m.chunks, newChunk(run, keyed))
	}
	m.measure()
	if !keyed || len(list) < indexFrom {
		return m
	}
	m.index = newKeyIndex(m)
	if !m.index.hasDuplicates(m) {
		return m
	}
	var unique []member
	for key, value := range m.unique() {
		unique = append(unique, member{key: key, value: value})
	}
	return newMembers(unique, keyed)
}

// dedupe is for a short list.
func dedupe(list []member) []member {
	kept := list[:0]
	for _, m := range list {
		if first := slices.IndexFunc(kept, func(k member) bool { return k.key == m.key }); first < 0 {
			kept = append(kept, m)
		} else {
			kept[first].value = m.value
		}
	}
	return kept
}

// unique yields each key of an indexed object at its first position, with its last value.
func (m *members) unique() iter.Seq2[string, *Value] {
	return func(yield func(string, *Value) bool) {
		for i := range m.count {
			at := m.locate(i)
			key := m.key(at)
			if first, _ := m.find(key); first != at {
				continue
			}
			for _, entry := range slices.Backward(m.index.candidates(key)) {
				at = m.byOrder(entry.order())
				if m.key(at) == key {
					break
				}
			}
			if !yield(key, m.at(at).value) {
				return
			}
		}
	}
}

func (m *members) measure() {
	m.extent, m.count = extent{}, 0
	for i := range m.chunks {
		c := &m.chunks[i]
		c.before = m.count
		m.extent.add(c.extent)
		m.count += c.len()
	}
}

func (m *members) at(p position) member { return m.chunks[p.chunk].at(p.offset) }

func (m *members) key(p position) string { return m.chunks[p.chunk].key(p.offset) }

func (m *members) all() iter.Seq2[int, member] {
	return func(yield func(int, member) bool) {
		for i := range m.chunks {
			c := &m.chunks[i]
			for offset := range c.len() {
				if !yield(c.before+offset, c.at(offset)) {
					return
				}
			}
		}
	}
}

func (m *members) locate(i int) position {
	c := sort.Search(len(m.chunks), func(c int) bool { return m.chunks[c].before > i }) - 1
	return position{c, i - m.chunks[c].before}
}

func (m *members) find(key string) (position, bool) {
	switch {
	case !m.keyed:
		if i, ok := ParseIndex(key); ok && i < m.count {
			return m.locate(i), true
		}
	case m.index != nil:
		for _, entry := range m.index.candidates(key) {
			if at := m.byOrder(entry.order()); m.key(at) == key {
				return at, true
			}
		}
	default:
		for c := range m.chunks {
			for offset := range m.chunks[c].len() {
				if m.chunks[c].key(offset) == key {
					return position{c, offset}, true
				}
			}
		}
	}
	return position{}, false
}

func (m *members) byOrder(order int) position {
	i := sort.Search(len(m.chunks), func(i int) bool { return m.chunks[i].order(0) > order }) - 1
	c := &m.chunks[i]
	return position{i, sort.Search(c.len(), func(offset int) bool { return c.order(offset) >= order })}
}

// withChunk replaces chunk i, or adds one past the end. An empty chunk drops it.
func (m *members) withChunk(i int, c chunk) *members {
	next := *m
	var middle []chunk
	if c.len() > 0 {
		middle = []chunk{c}
	}
	next.chunks = slices.Concat(m.chunks[:i], middle, m.chunks[min(i+1, len(m.chunks)):])
	next.measure()
	return &next
}

func (m *members) replace(p position, value *Value) *members {
	return m.withChunk(p.chunk, m.chunks[p.chunk].replace(p.offset, value, m.keyed))
}

func (m *members) remove(p position) *members {
	c := &m.chunks[p.chunk]
	next := m.withChunk(p.chunk, c.remove(p.offset, m.keyed))
	if m.index != nil {
		next.index = m.index.without(c.key(p.offset), c.order(p.offset))
	}
	return next
}

func (m *members) push(key string, value *Value) *members {
	added := member{value: value}
	if m.keyed {
		added.key = key
	}
	target, tail := len(m.chunks), []member(nil)
	if target > 0 {
		last := &m.chunks[target-1]
		if m.keyed {
			added.order = last.order(last.len()-1) + 1
		}
		if last.packed == nil && last.len() < chunkSize {
			target, tail = target-1, last.list
		}
	}
	next := m.withChunk(target, newChunk(slices.Concat(tail, []member{added}), m.keyed))
	switch {
	case m.index != nil && m.index.fits(next.count):
		next.index = m.index.with(key, added.order)
	case m.keyed && next.count >= indexFrom:
		next.index = newKeyIndex(next)
	}
	return next
}

// equal compares members of the same kind and count.
func (m *members) equal(other *members) bool {
	var at position // in other
	for i := range m.chunks {
		mine := &m.chunks[i]
		if theirs := other.chunks[at.chunk].packed; at.offset == 0 && mine.packed.sameText(theirs) {
			if !slices.EqualFunc(mine.packed.held, theirs.held, (*Value).Equal) {
				return false
			}
			at.chunk++
			continue
		}
		for offset := range mine.len() {
			a, b := mine.at(offset), other.at(at)
			if a.key != b.key || !a.value.Equal(b.value) {
				return false
			}
			at.offset++
			if at.offset == other.chunks[at.chunk].len() {
				at = position{chunk: at.chunk + 1}
			}
		}
	}
	return true
}
