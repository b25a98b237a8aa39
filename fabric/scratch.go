package fabric

import "strings"

// scratch is reusable memory for the small values of a large document, which
// live only until a packer has written them down. Making each anew would
// take most of the parser's time.
type scratch struct {
	scalars    []Value
	containers []scratchContainer
	lists      []member
}

type scratchContainer struct {
	value   Value
	members members
	chunks  [1]chunk
}

// scratchMark says how much of a scratch is in use.
type scratchMark struct{ scalars, containers, lists int }

func (s *scratch) mark() scratchMark {
	return scratchMark{len(s.scalars), len(s.containers), len(s.lists)}
}

// release ends the life of the values made since the mark.
func (s *scratch) release(m scratchMark) {
	s.scalars, s.containers, s.lists = s.scalars[:m.scalars], s.containers[:m.containers], s.lists[:m.lists]
}

func (s *scratch) scalar(v Value) *Value {
	s.scalars = append(s.scalars, v)
	return &s.scalars[len(s.scalars)-1]
}

// container copies list, which fits in a chunk.
func (s *scratch) container(kind Kind, list []member) *Value {
	keyed := kind == Object
	s.lists = append(s.lists, list...)
	list = s.lists[len(s.lists)-len(list):]
	if keyed && len(list) >= indexFrom {
		return &Value{kind: kind, members: newMembers(list, keyed)}
	}
	if keyed {
		list = dedupe(list)
	}
	s.containers = append(s.containers, scratchContainer{})
	c := &s.containers[len(s.containers)-1]
	c.value.kind, c.value.members = kind, &c.members
	c.members.keyed = keyed
	if len(list) > 0 {
		c.chunks[0] = newChunk(list, keyed)
		c.members.chunks = c.chunks[:]
		c.members.measure()
	}
	return &c.value
}

// detached returns v without a share in a scratch, or in the text that was parsed.
func (v *Value) detached() *Value {
	if v.members == nil {
		return &Value{kind: v.kind, text: strings.Clone(v.text), size: v.size}
	}
	list := make([]member, 0, v.Len())
	for _, m := range v.members.all() {
		if !m.value.isLarge() {
			m.value = m.value.detached()
		}
		list = append(list, member{key: strings.Clone(m.key), value: m.value})
	}
	return &Value{kind: v.kind, members: newMembers(list, v.kind == Object)}
}
