package fabric

import "slices"

// chunkSize bounds how many members a change copies.
const chunkSize = 256

type member struct {
	key   string
	value *Value
	order int // rises with position, and survives the removal of other members
}

// chunk is a run of members: a list of them, or else packed.
type chunk struct {
	list   []member
	packed *packed
	extent extent
	before int // members in the chunks before this one
}

func newChunk(list []member, keyed bool) chunk {
	c := chunk{list: list}
	for i := range list {
		c.extent.add(list[i].extent(keyed))
	}
	return c
}

func (c *chunk) len() int {
	if c.packed != nil {
		return len(c.packed.starts)
	}
	return len(c.list)
}

func (c *chunk) at(i int) member {
	if c.packed != nil {
		return c.packed.at(i)
	}
	return c.list[i]
}

// key is for an object's chunk.
func (c *chunk) key(i int) string {
	if c.packed != nil {
		return c.packed.key(i)
	}
	return c.list[i].key
}

// order is for an object's chunk.
func (c *chunk) order(i int) int {
	if c.packed != nil {
		return c.packed.orders[i]
	}
	return c.list[i].order
}

func (c *chunk) replace(i int, value *Value, keyed bool) chunk {
	if c.packed == nil {
		list := slices.Clone(c.list)
		list[i].value = value
		return newChunk(list, keyed)
	}
	added := member{value: value}
	if keyed {
		added.key = c.key(i)
	}
	return c.repacked(c.packed.replace(i, value), i, added.extent(keyed))
}

func (c *chunk) remove(i int, keyed bool) chunk {
	if c.packed == nil {
		return newChunk(slices.Concat(c.list[:i], c.list[i+1:]), keyed)
	}
	return c.repacked(c.packed.remove(i), i, extent{})
}

// repacked returns the chunk of next, in which member i has made way for added.
// It unpacks no more members than it must.
func (c *chunk) repacked(next *packed, i int, added extent) chunk {
	gone, e := c.at(i), c.extent
	lost := gone.extent(next.keyed())
	e.compact -= lost.compact
	e.indented -= lost.indented
	e.newlines -= lost.newlines
	if lost.depth == e.depth {
		e.depth = added.depth
		for j := 0; j < len(next.starts) && e.depth < lost.depth; j++ {
			e.depth = max(e.depth, next.at(j).value.extent().depth)
		}
	}
	e.add(added)
	e.overhead = next.overhead()
	return chunk{packed: next, extent: e}
}
