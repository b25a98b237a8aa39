// Package merkle is the form of a snapshot: a graph of immutable objects, each named
// by the SHA-256 of its bytes, above the chunks that hold the files' content.
//
// A Root leads to a space's pieces and files. Equal content has equal objects,
// however it came about, so snapshots share what they have in common, and the cost
// of comparing two follows what differs. Inode numbers, and all times but a file's
// modification time, are left out.
package merkle

import (
	"cmp"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// Hash names an object or a chunk. The zero value stands for one that is empty.
type Hash = filetree.Hash

// Store is where a Graph reads.
type Store interface {
	// Object returns an object's bytes, checked against its hash.
	Object(Hash) ([]byte, error)
	Chunk(Hash) ([]byte, error)
}

// Graph reads objects, and makes new ones in memory. It is for one goroutine.
//
// After the store's first failure, all reads find nothing: check Err before using a result.
type Graph struct {
	store Store
	cache *Cache
	// Spill, if set, takes the new objects of a large build, children first. Only the store has them then.
	Spill func([]Object) error

	fresh      map[Hash]Object
	order      []Hash
	freshBytes int
	spills     int
	// chunks has the content of merged files, and of those from a local disk.
	chunks map[Hash][]byte
	err    error
}

// Cache holds decoded objects, for any number of graphs at once.
type Cache struct {
	entries *lru.Cache[Hash, *node[Entry]]
	pieces  *lru.Cache[Hash, *node[Piece]]
	names   *lru.Cache[Hash, *node[pieceName]]
	links   *lru.Cache[Hash, links]
	roots   *lru.Cache[Hash, Root]
}

// NewCache returns one of about 20 MB at most.
func NewCache() *Cache {
	return &Cache{newLRU[*node[Entry]](4096), newLRU[*node[Piece]](512), newLRU[*node[pieceName]](512), newLRU[links](4), newLRU[Root](64)}
}

func newLRU[Value any](size int) *lru.Cache[Hash, Value] {
	cache, _ := lru.New[Hash, Value](size) // it refuses only a size below one
	return cache
}

// New returns a graph on a store.
func New(store Store, cache *Cache) *Graph {
	return &Graph{store: store, cache: cache, fresh: map[Hash]Object{}, chunks: map[Hash][]byte{}}
}

// Err returns the first failure.
func (g *Graph) Err() error { return g.err }

// fail keeps the first error, and reports whether there is one.
func (g *Graph) fail(err error) bool {
	g.err = cmp.Or(g.err, err)
	return g.err != nil
}

func (g *Graph) put(w *writer) Hash {
	o := w.object()
	if _, known := g.fresh[o.Hash]; !known {
		g.fresh[o.Hash], g.order, g.freshBytes = o, append(g.order, o.Hash), g.freshBytes+len(o.Data)
	}
	return o.Hash
}

// open returns a reader of an object, which must be of a kind.
func (g *Graph) open(hash Hash, kind byte) *reader {
	o, isFresh := g.fresh[hash]
	if !isFresh && g.err == nil {
		data, err := g.store.Object(hash)
		if !g.fail(err) {
			o, err = Decode(hash, data)
			g.fail(err)
		}
	}
	r := &reader{graph: g, rest: o.payload, children: o.Children, chunks: o.Chunks}
	r.require(g.err == nil && o.Data[0] == kind)
	return r
}

// Fresh returns the new objects that some lead to, children first.
func (g *Graph) Fresh(roots ...Hash) (objects []Object) {
	seen := map[Hash]bool{}
	var visit func(Hash)
	visit = func(hash Hash) {
		if o, isFresh := g.fresh[hash]; isFresh && !seen[hash] {
			seen[hash] = true
			for _, child := range o.Children {
				visit(child)
			}
			objects = append(objects, o)
		}
	}
	for _, root := range roots {
		visit(root)
	}
	return objects
}

// FreshChunks returns the chunks that a merge has made.
func (g *Graph) FreshChunks() (chunks []filetree.Chunk) {
	for hash, data := range g.chunks {
		chunks = append(chunks, filetree.Chunk{Hash: hash, Data: data})
	}
	return chunks
}

// spillIfLarge begins with smaller batches, so that storing them overlaps with the work on the next.
func (g *Graph) spillIfLarge() {
	const mostObjects, mostBytes, smallerBatches = 2048, 16 << 20, 3
	if g.Spill == nil || len(g.order) < mostObjects && g.freshBytes < mostBytes>>max(smallerBatches-g.spills, 0) || g.err != nil {
		return
	}
	g.spills++
	objects := make([]Object, len(g.order))
	for i, hash := range g.order {
		objects[i] = g.fresh[hash]
	}
	g.fresh, g.order, g.freshBytes = map[Hash]Object{}, nil, 0
	g.fail(g.Spill(objects))
}
