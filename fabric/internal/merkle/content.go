package merkle

import (
	"math"
	"slices"

	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// A file's extents are a tree. A leaf has those of one aligned span, which is also
// what is fetched at once from a remote store, and a branch has a run of nodes.
const (
	spanChunks = 16
	branchSize = 64
)

// span is a node, and the first index below it.
type span struct {
	first int64
	hash  Hash
}

// leafOf takes the extents of one span.
func leafOf(extents []filetree.Extent) *writer {
	w := &writer{kind: contentKind}
	for _, x := range extents {
		w.numbers(x.Index)
		w.chunks = append(w.chunks, ChunkRef{x.Hash, x.Size})
	}
	return w
}

func (g *Graph) putExtents(extents []filetree.Extent) Ref {
	var leaves []span
	for len(extents) > 0 {
		count := 1
		for count < len(extents) && extents[count].Index/spanChunks == extents[0].Index/spanChunks {
			count++
		}
		leaves, extents = append(leaves, span{extents[0].Index, g.put(leafOf(extents[:count]))}), extents[count:]
	}
	return g.putBranches(leaves)
}

func (g *Graph) putBranches(level []span) Ref {
	for len(level) > 1 {
		var above []span
		for run := range slices.Chunk(level, branchSize) {
			w := &writer{kind: contentKind}
			for _, s := range run {
				w.numbers(s.first)
				w.children = append(w.children, s.hash)
			}
			above = append(above, span{run[0].first, g.put(w)})
		}
		level = above
	}
	return Ref{Hash: append(level, span{})[0].hash}
}

// eachExtent visits those from one index to before another, and reports whether yield wants more.
func (g *Graph) eachExtent(hash Hash, first, end int64, yield func(filetree.Extent) bool) bool {
	if hash == (Hash{}) || first >= end {
		return true
	}
	r := g.open(hash, contentKind)
	for _, chunk := range r.chunks {
		x := filetree.Extent{Index: r.number(), Size: chunk.Size, Hash: chunk.Hash}
		if g.err != nil || x.Index >= first && x.Index < end && !yield(x) {
			return false
		}
	}
	starts := make([]int64, len(r.children), len(r.children)+1)
	for i := range starts {
		starts[i] = r.number()
	}
	starts = append(starts, math.MaxInt64)
	for i, child := range r.children {
		if starts[i] < end && starts[i+1] > first && !g.eachExtent(child, first, end, yield) {
			return false
		}
	}
	return g.err == nil
}

func (g *Graph) extents(e Entry) (extents []filetree.Extent) {
	if e.isRegular() {
		g.eachExtent(e.below.Hash, 0, math.MaxInt64, func(x filetree.Extent) bool {
			extents = append(extents, x)
			return true
		})
	}
	return extents
}

// read returns a file's bytes or a symlink's target, or false if they are unknown or over a limit.
func (g *Graph) read(e Entry, limit int64) ([]byte, bool) {
	if !e.isRegular() {
		return []byte(e.target), true
	} else if e.Size < 0 || e.Size > limit || e.forgotten {
		return nil, false
	}
	data := make([]byte, e.Size)
	for _, x := range g.extents(e) {
		chunk, isFresh := g.chunks[x.Hash]
		if !isFresh && g.err == nil {
			var err error
			chunk, err = g.store.Chunk(x.Hash)
			g.fail(err)
		}
		if x.Index >= 0 && x.Index <= e.Size/filetree.ChunkSize {
			copy(data[x.Index*filetree.ChunkSize:], chunk)
		}
	}
	return data, g.err == nil
}

// putBytes cuts them into chunks as package filetree does.
func (g *Graph) putBytes(data []byte) content {
	chunks, c := g.NewContent(Entry{}), content{Size: int64(len(data))}
	for start := int64(0); start < c.Size; start += filetree.ChunkSize {
		chunks.Add(start/filetree.ChunkSize, data[start:min(start+filetree.ChunkSize, c.Size)])
	}
	c.below, c.stored = chunks.Finish(), chunks.Stored
	return c
}
