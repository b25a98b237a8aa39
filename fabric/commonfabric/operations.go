package commonfabric

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
)

// commit returns what has been written, on the condition that what was read is unchanged.
func (r *readPass) commit() (c memory.Commit) {
	byID := func(a, b key) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Scope, b.Scope)) }
	for _, at := range slices.SortedFunc(maps.Keys(r.edited), byID) {
		if was := r.used[at].value; was == nil {
			c.Operations = append(c.Operations, memory.Operation{Key: at, Op: "set", Value: memory.Wire(r.edited[at])})
			r.reads[place{key: at}.name()] = place{key: at}
		} else if patches := difference(nil, was, r.edited[at]); len(patches) > 0 {
			c.Operations = append(c.Operations, memory.Operation{Key: at, Op: "patch", Patches: patches})
		}
	}
	sent := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(r.reads)) {
		// The server does not see that a change to an array moves the elements behind it.
		at, was := r.reads[name], r.used[r.reads[name].key]
		for depth := range at.path {
			if holder := was.value.At(at.path[:depth]); holder == nil || holder.Kind() != fabric.Object {
				at.path = at.path[:depth]
				break
			}
		}
		if !sent[at.name()] {
			sent[at.name()] = true
			c.Reads.Confirmed = append(c.Reads.Confirmed, memory.Read{Key: at.key, Path: append([]string{}, at.path...), Seq: &was.seq})
		}
	}
	return c
}

// difference changes an array's length only by a splice, as the server's other clients expect.
func difference(path fabric.Path, from, to *fabric.Value) (patches []memory.Patch) {
	switch {
	case from.Equal(to):
		return nil
	case from == nil:
		return []memory.Patch{{Op: "add", Path: path.Pointer(), Value: memory.Wire(to)}}
	case to == nil:
		return []memory.Patch{{Op: "remove", Path: path.Pointer()}}
	case isLeaf(from) || isLeaf(to) || from.Kind() != to.Kind():
		return []memory.Patch{{Op: "replace", Path: path.Pointer(), Value: memory.Wire(to)}}
	case from.Kind() == fabric.Array && from.Len() != to.Len():
		return []memory.Patch{splice(path, from, to)}
	}
	for name, value := range from.All() {
		patches = append(patches, difference(path.Child(name), value, to.Get(name))...)
	}
	for name, value := range to.All() {
		if from.Get(name) == nil {
			patches = append(patches, difference(path.Child(name), nil, value)...)
		}
	}
	return patches
}

func splice(path fabric.Path, from, to *fabric.Value) memory.Patch {
	head, tail, shorter := 0, 0, min(from.Len(), to.Len())
	for head < shorter && from.Member(head).Value.Equal(to.Member(head).Value) {
		head++
	}
	for head+tail < shorter && from.Member(from.Len()-1-tail).Value.Equal(to.Member(to.Len()-1-tail).Value) {
		tail++
	}
	var added []*fabric.Value
	for i := head; i < to.Len()-tail; i++ {
		added = append(added, to.Member(i).Value)
	}
	return memory.Patch{Op: "splice", Path: path.Pointer(), Index: &head, Remove: new(from.Len() - head - tail), Add: memory.Wire(fabric.NewArray(added...))}
}
