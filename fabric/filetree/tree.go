// Package filetree is a POSIX file tree on ordered records and content-addressed
// chunks, with scratch layers. A store runs it inside its own transactions, and
// needs to know nothing of files.
//
// There are three kinds of record: an inode, an entry of a directory, and an
// extent, which names the chunk at one index of a file.
package filetree

import (
	"cmp"
	"crypto/sha256"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Records is one space's records, in the base or in one layer.
type Records interface {
	// Get returns nil for a key that is absent. No value is empty.
	Get(key []byte) ([]byte, error)
	// Scan returns up to limit records in order, from one key to before another.
	Scan(from, to []byte, limit int) ([]Record, error)
	Put(key, value []byte) error
	Delete(key []byte) error
	// Expire asks for Tree.Reap of a file after a time, or withdraws that for the zero time.
	Expire(ino fabric.Ino, at time.Time) error
}

// Record is a key and its value.
type Record struct{ Key, Value []byte }

// Hash is the address of a chunk: the SHA-256 of its bytes.
type Hash [sha256.Size]byte

// Chunk is up to ChunkSize bytes. Data is nil for one that the store has.
type Chunk struct {
	Hash Hash
	Data []byte
}

// Chunks is a store's chunks, with a count of the extents that name each.
type Chunks interface {
	// Read returns a chunk's bytes, in buffer if they fit. It may overwrite all of its capacity.
	Read(hash Hash, buffer []byte) ([]byte, error)
	// Retain counts one more reference to each chunk, and stores those that are new.
	// If it is given the bytes of one that it has damaged, it stores those too.
	Retain(chunks []Chunk) error
	// Release drops one reference. A chunk with none may be collected.
	Release(hash Hash) error
}

// Hasher is the optional ability of Chunks to know the hash of bytes that it has seen before.
type Hasher interface{ Hash(data []byte) Hash }

// Tree is a space's files, for the time of one transaction.
type Tree struct {
	base, layer Records
	chunks      Chunks
	// origins, if set, has the extents that the layer's small files had when it copied them up.
	origins Records
	// before has the layer show each record as it was when it was copied up.
	before bool

	now    time.Time
	change fabric.FileChange
	events []Event
	growth fabric.Usage
	// err is the store's first failure. After it, every read finds nothing and nothing is written.
	err error
}

var _ fabric.FileView = (*Tree)(nil)

// New returns the tree in base or, if layer is not nil, as seen through that.
func New(base, layer Records, chunks Chunks) *Tree {
	return &Tree{base: base, layer: layer, chunks: chunks}
}

// recordError keeps the first error, and reports whether there has been none.
func (t *Tree) recordError(err error) bool {
	t.err = cmp.Or(t.err, err)
	return t.err == nil
}

// firstError prefers the store's failure to a refusal, which may only follow from it.
func (t *Tree) firstError(refusal error) error { return cmp.Or(t.err, refusal) }

func (t *Tree) read(from Records, key []byte) []byte {
	if t.err != nil {
		return nil
	}
	value, err := from.Get(key)
	t.recordError(err)
	return value
}

// write deletes the key if value is nil.
func (t *Tree) write(to Records, key, value []byte) {
	switch {
	case t.err != nil:
	case value == nil:
		t.recordError(to.Delete(key))
	default:
		t.recordError(to.Put(key, value))
	}
}

func (t *Tree) page(in Records, from, to []byte, limit int) []Record {
	if t.err != nil {
		return nil
	}
	records, err := in.Scan(from, to, limit)
	t.recordError(err)
	return records
}

const pageSize = 256

// scan yields a range of records, which may be changed meanwhile.
func (t *Tree) scan(in Records, from, to []byte) func(yield func(Record) bool) {
	return func(yield func(Record) bool) {
		for {
			records := t.page(in, from, to, pageSize)
			for _, r := range records {
				if !yield(r) {
					return
				}
			}
			if len(records) < pageSize {
				return
			}
			from = successor(records[len(records)-1].Key)
		}
	}
}

// writeTarget is where changes go.
func (t *Tree) writeTarget() Records { return cmp.Or(t.layer, t.base) }
