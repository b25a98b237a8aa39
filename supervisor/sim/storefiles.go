package sim

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// records is a filetree.Records, and chunks a filetree.Chunks that collects nothing.
type (
	records map[string][]byte
	chunks  map[filetree.Hash][]byte
)

func (r records) Get(key []byte) ([]byte, error) { return r[string(key)], nil }

func (r records) Scan(from, to []byte, limit int) (found []filetree.Record, err error) {
	for _, key := range slices.Sorted(maps.Keys(r)) {
		if key >= string(from) && key < string(to) && len(found) < limit {
			found = append(found, filetree.Record{Key: []byte(key), Value: r[key]})
		}
	}
	return found, nil
}

func (r records) Put(key, value []byte) error {
	r[string(key)] = bytes.Clone(value)
	return nil
}

func (r records) Delete(key []byte) error {
	delete(r, string(key))
	return nil
}

func (records) Expire(fabric.Ino, time.Time) error { return nil }

func (c chunks) Read(hash filetree.Hash, buffer []byte) ([]byte, error) {
	return append(buffer[:0], c[hash]...), nil
}

func (c chunks) Retain(added []filetree.Chunk) error {
	for _, chunk := range added {
		if chunk.Data != nil {
			c[chunk.Hash] = bytes.Clone(chunk.Data)
		}
	}
	return nil
}

func (chunks) Release(filetree.Hash) error { return nil }

// unreadable is the records of an attempt that fails.
type unreadable struct{ filetree.Records }

func (unreadable) Get([]byte) ([]byte, error) { return nil, fabric.ErrUnavailable }

func (unreadable) Scan(_, _ []byte, _ int) ([]filetree.Record, error) {
	return nil, fabric.ErrUnavailable
}
