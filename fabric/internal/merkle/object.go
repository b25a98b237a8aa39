package merkle

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// An object is a byte for its kind, the hashes of the objects and of the chunks
// that it names, each list after its count, and a payload of varints and counted
// strings. A store thus follows the references without knowing the kinds.
const (
	rootKind    = 'R'
	entriesKind = 'D'
	piecesKind  = 'P'
	namesKind   = 'N'
	contentKind = 'C'
	cellKind    = 'V'
	linksKind   = 'L'
)

// Object is one node of the graph.
type Object struct {
	Hash     Hash
	Data     []byte
	Children []Hash
	Chunks   []ChunkRef
	payload  []byte
}

// ChunkRef is an object's reference to a chunk.
type ChunkRef struct {
	Hash Hash
	Size int64
}

func errMalformed() error {
	return fmt.Errorf("an object of a snapshot cannot be read: %w", fabric.ErrDamaged)
}

// Decode reads an object's references. It does not check the hash.
func Decode(hash Hash, data []byte) (Object, error) {
	o, r := Object{Hash: hash, Data: data}, &reader{graph: &Graph{}, rest: data}
	r.take(1)
	for range r.count() {
		o.Children = append(o.Children, r.hash())
	}
	for range r.count() {
		chunk := ChunkRef{r.hash(), r.number()}
		r.require(chunk.Size > 0 && chunk.Size <= filetree.ChunkSize)
		o.Chunks = append(o.Chunks, chunk)
	}
	o.payload = r.rest
	return o, r.graph.err
}

type writer struct {
	kind     byte
	children []Hash
	chunks   []ChunkRef
	payload  []byte
}

func (w *writer) numbers(numbers ...int64) {
	for _, n := range numbers {
		w.payload = binary.AppendVarint(w.payload, n)
	}
}

func (w *writer) texts(texts ...string) {
	for _, text := range texts {
		w.numbers(int64(len(text)))
		w.payload = append(w.payload, text...)
	}
}

func (w *writer) flag(set bool) {
	if set {
		w.numbers(1)
	} else {
		w.numbers(0)
	}
}

func (w *writer) child(hash Hash) {
	w.flag(hash != Hash{})
	if hash != (Hash{}) {
		w.children = append(w.children, hash)
	}
}

func (w *writer) object() Object {
	data := binary.AppendVarint([]byte{w.kind}, int64(len(w.children)))
	for _, child := range w.children {
		data = append(data, child[:]...)
	}
	data = binary.AppendVarint(data, int64(len(w.chunks)))
	for _, chunk := range w.chunks {
		data = binary.AppendVarint(append(data, chunk.Hash[:]...), chunk.Size)
	}
	data = append(data, w.payload...)
	return Object{sha256.Sum256(data), data, w.children, w.chunks, data[len(data)-len(w.payload):]}
}

// reader yields zeros once the bytes have proved malformed, and fails its graph.
type reader struct {
	graph    *Graph
	rest     []byte
	children []Hash
	chunks   []ChunkRef
}

func (r *reader) require(holds bool) bool {
	if !holds {
		r.rest = nil
		r.graph.fail(errMalformed())
	}
	return holds
}

func (r *reader) take(size int) (taken []byte) {
	if r.require(size >= 0 && size <= len(r.rest)) {
		taken, r.rest = r.rest[:size], r.rest[size:]
	}
	return taken
}

func (r *reader) hash() (hash Hash) {
	copy(hash[:], r.take(len(hash)))
	return hash
}

func (r *reader) number() int64 {
	n, width := binary.Varint(r.rest)
	if r.require(width > 0) {
		r.rest = r.rest[width:]
	}
	return n
}

// count is for things that take a byte each at least.
func (r *reader) count() int {
	if n := r.number(); r.require(n >= 0 && n <= int64(len(r.rest))) {
		return int(n)
	}
	return 0
}

func (r *reader) text() string { return string(r.take(r.count())) }

func (r *reader) flag() bool { return r.number() != 0 }

func (r *reader) child() (hash Hash) {
	if r.flag() && r.require(len(r.children) > 0) {
		hash, r.children = r.children[0], r.children[1:]
	}
	return hash
}
