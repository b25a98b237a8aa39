package fabric

import (
	"cmp"
	"iter"
	"slices"
)

const (
	// chunkSize bounds how many members a change copies.
	chunkSize = 256
	// indexFrom is the size from which an object's keys are hashed.
	indexFrom = 16
)

type member struct {
	key   string
	value *Value
	order int // rises with position, and survives the removal of other members
}

// chunk is a non-empty run of members.
type chunk struct {
	list   []member
	extent extent
}

// members is the immutable content of an object or array. A change copies one
// chunk and the list of chunks, and shares the rest.
type members struct {
	chunks []chunk
	index  *keyIndex // large objects only
	extent extent
	count  int
	floor  int64 // everything inside counts as changed at this time or later
	keyed  bool
}

type position struct{ chunk, offset int }

// newMembers takes ownership of list.
func newMembers(list []member, keyed bool) *members {
	m := &members{keyed: keyed}
	if keyed {
		list, m.index = dedupe(list)
	}
	for i := range list {
		list[i].order = i
	}
	m.chunks = make([]chunk, 0, (len(list)+chunkSize-1)/chunkSize)
	for run := range slices.Chunk(list, chunkSize) {
		m.chunks = append(m.chunks, m.newChunk(run))
	}
	m.measure()
	return m
}

// dedupe keeps each key at its first position with its last value.
func dedupe(list []member) ([]member, *keyIndex) {
	var index *keyIndex
	if len(list) >= indexFrom {
		index = newKeyIndex(len(list))
	}
	kept := list[:0]
	for _, m := range list {
		var first int
		if index == nil {
			first = slices.IndexFunc(kept, func(k member) bool { return k.key == m.key })
		} else if first = index.get(m.key); first < 0 {
			index.put(m.key, len(kept))
		}
		if first < 0 {
			kept = append(kept, m)
		} else {
			kept[first].value = m.value
		}
	}
	return kept, index
}

func (m *members) newChunk(list []member) chunk {
	c := chunk{list: list}
	for i := range list {
		c.extent.add(list[i].extent(m.keyed))
	}
	return c
}

func (m *members) measure() {
	m.extent, m.count = extent{}, 0
	for _, c := range m.chunks {
		m.extent.add(c.extent)
		m.count += len(c.list)
	}
}

func (m *members) at(p position) *member { return &m.chunks[p.chunk].list[p.offset] }

func (m *members) all() iter.Seq2[int, *member] {
	return func(yield func(int, *member) bool) {
		n := 0
		for _, c := range m.chunks {
			for i := range c.list {
				if !yield(n, &c.list[i]) {
					return
				}
				n++
			}
		}
	}
}

func (m *members) locate(i int) position {
	c := 0
	for ; i >= len(m.chunks[c].list); c++ {
		i -= len(m.chunks[c].list)
	}
	return position{c, i}
}

func (m *members) find(key string) (position, bool) {
	switch {
	case !m.keyed:
		if i, ok := ParseIndex(key); ok && i < m.count {
			return m.locate(i), true
		}
	case m.index != nil:
		if order := m.index.get(key); order >= 0 {
			return m.byOrder(order), true
		}
	default:
		for i, candidate := range m.all() {
			if candidate.key == key {
				return m.locate(i), true
			}
		}
	}
	return position{}, false
}

func (m *members) byOrder(order int) position {
	c, _ := slices.BinarySearchFunc(m.chunks, order, func(c chunk, order int) int {
		return cmp.Compare(c.list[len(c.list)-1].order, order)
	})
	offset, _ := slices.BinarySearchFunc(m.chunks[c].list, order, func(m member, order int) int {
		return cmp.Compare(m.order, order)
	})
	return position{c, offset}
}

// withChunk replaces chunk i, or adds one past the end. An empty list drops it.
func (m *members) withChunk(i int, list []member) *members {
	next := *m
	var middle []chunk
	if len(list) > 0 {
		middle = []chunk{m.newChunk(list)}
	}
	next.chunks = slices.Concat(m.chunks[:i], middle, m.chunks[min(i+1, len(m.chunks)):])
	next.measure()
	return &next
}

func (m *members) replace(p position, value *Value) *members {
	list := slices.Clone(m.chunks[p.chunk].list)
	list[p.offset].value = value
	return m.withChunk(p.chunk, list)
}

func (m *members) remove(p position) *members {
	list := m.chunks[p.chunk].list
	next := m.withChunk(p.chunk, slices.Concat(list[:p.offset], list[p.offset+1:]))
	if m.index != nil {
		next.index = m.index.without(list[p.offset].key)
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
		last := m.chunks[target-1].list
		added.order = last[len(last)-1].order + 1
		if len(last) < chunkSize {
			target, tail = target-1, last
		}
	}
	next := m.withChunk(target, slices.Concat(tail, []member{added}))
	switch {
	case m.index != nil && m.index.fits(next.count):
		next.index = m.index.with(key, added.order)
	case m.keyed && next.count >= indexFrom:
		next.index = newKeyIndex(next.count)
		for _, each := range next.all() {
			next.index.put(each.key, each.order)
		}
	}
	return next
}
