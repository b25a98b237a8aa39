package merkle

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// memory is a store of objects.
type memory map[Hash][]byte

func (m memory) Object(hash Hash) ([]byte, error) {
	if m[hash] == nil {
		return nil, fabric.ErrPartial
	}
	return m[hash], nil
}

func (memory) Chunk(Hash) ([]byte, error) { return nil, fabric.ErrDamaged }

func file(name string, size int64) Entry {
	return Entry{Name: name, attributes: attributes{Mode: unix.S_IFREG}, content: content{Size: size}}
}

func TestAMapFollowsFromItsItemsAlone(t *testing.T) {
	g, random := New(memory{}, NewCache()), rand.New(rand.NewPCG(1, 0))
	var ref Ref
	model := map[string]Entry{}
	for round := range 120 {
		before, edits, differing := ref, map[string]Entry{}, map[string]Entry{}
		for range random.IntN(80) {
			name := fmt.Sprint(random.IntN(1500))
			edits[name] = file(name, random.Int64N(2))
		}
		for name := range model { // it grows, and then shrinks to a leaf
			if round > 60 && random.IntN(3) == 0 {
				edits[name] = Entry{}
			}
		}
		for name, e := range edits {
			if round > 100 {
				e, edits[name] = Entry{}, Entry{}
			}
			if model[name] != e {
				differing[name] = e
			}
		}
		maps.Copy(model, edits)
		maps.DeleteFunc(model, func(_ string, e Entry) bool { return !e.exists() })
		ref = g.entries().with(ref, edits)
		require.Equal(t, g.entries().with(Ref{}, model), ref)

		found := map[string]Entry{}
		g.entries().diff(before, ref, func(name string, _, now Entry) { found[name] = now })
		require.Equal(t, differing, found)
		for e, weight := range g.entries().from(ref, position{}) {
			byName, offset := g.entries().get(ref, e.Name)
			byWeight, _ := g.entries().byWeight(ref, weight)
			require.True(t, byName == model[e.Name] && byWeight == byName && offset == weight)
		}
	}
	require.NoError(t, g.Err())
}

func TestAnyRangeOfExtentsIsFound(t *testing.T) {
	g, random := New(memory{}, NewCache()), rand.New(rand.NewPCG(1, 0))
	var extents []filetree.Extent
	for index := int64(0); len(extents) < 9000; index += 1 + random.Int64N(40) {
		extents = append(extents, filetree.Extent{Index: index, Size: 1, Hash: Hash{byte(index)}})
	}
	top, last := g.putExtents(extents).Hash, extents[len(extents)-1].Index
	for range 300 {
		first := random.Int64N(last)
		end, found := first+random.Int64N(3000), []filetree.Extent{}
		g.eachExtent(top, first, end, func(x filetree.Extent) bool {
			found = append(found, x)
			return true
		})
		require.Equal(t, slices.DeleteFunc(slices.Clone(extents), func(x filetree.Extent) bool { return x.Index < first || x.Index >= end }), found)
	}
}

// A remote store may send any bytes under their own hash.
func TestAnObjectThatIsCutShortIsAnError(t *testing.T) {
	g, edits := New(memory{}, NewCache()), map[string]Entry{}
	for i := range 40 {
		e := file(fmt.Sprint(i), 0)
		e.content = g.putBytes([]byte{byte(i % 2)})
		edits[e.Name] = e
	}
	root := g.WithPieces(Empty(), map[fabric.PieceID]Piece{"id": g.PutPiece("id", (&scratch.State{Name: "p"}).With(fabric.Input, fabric.NewNull()))})
	root.Files, root.Links = g.withChildren(root.Files, edits), g.putLinks(links{"0": {"0", "2"}, "2": {"0", "2"}})
	top, store := g.PutRoot(root), memory{}
	for _, o := range g.Fresh(top) {
		store[o.Hash] = o.Data
	}
	readAll := func() error {
		g := New(store, NewCache())
		root := g.Root(top)
		g.links(root.Links)
		g.Changes("home", Empty(), root)
		g.PieceNamed(root, "p")
		g.extents(g.child(root.Files, "1"))
		return g.Err()
	}
	require.NoError(t, readAll())
	for hash, whole := range maps.Clone(store) {
		for size := range len(whole) {
			store[hash] = whole[:size]
			if emptyList := whole[0] == linksKind && size == 3; !emptyList {
				require.ErrorIs(t, readAll(), fabric.ErrDamaged, "%c at %d", whole[0], size)
			}
		}
		store[hash] = whole
	}
}
