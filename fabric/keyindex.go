package fabric

import (
	"hash/maphash"
	"maps"
	"slices"
)

// keyIndex maps an object's keys to their order. It is split into buckets so
// that a new revision copies one of them, not all keys.
type keyIndex struct {
	seed    maphash.Seed
	buckets []map[string]int
}

func newKeyIndex(keys int) *keyIndex {
	x := &keyIndex{seed: maphash.MakeSeed(), buckets: make([]map[string]int, keys/chunkSize+1)}
	for i := range x.buckets {
		x.buckets[i] = make(map[string]int, keys/len(x.buckets))
	}
	return x
}

func (x *keyIndex) fits(keys int) bool { return keys <= 4*chunkSize*len(x.buckets) }

func (x *keyIndex) bucket(key string) uint64 {
	return maphash.String(x.seed, key) % uint64(len(x.buckets))
}

// get returns -1 for an unknown key.
func (x *keyIndex) get(key string) int {
	if order, ok := x.buckets[x.bucket(key)][key]; ok {
		return order
	}
	return -1
}

// put is for an index that nobody shares yet.
func (x *keyIndex) put(key string, order int) { x.buckets[x.bucket(key)][key] = order }

func (x *keyIndex) with(key string, order int) *keyIndex {
	next := x.unshare(key)
	next.put(key, order)
	return next
}

func (x *keyIndex) without(key string) *keyIndex {
	next := x.unshare(key)
	delete(next.buckets[x.bucket(key)], key)
	return next
}

func (x *keyIndex) unshare(key string) *keyIndex {
	next := &keyIndex{seed: x.seed, buckets: slices.Clone(x.buckets)}
	b := x.bucket(key)
	next.buckets[b] = maps.Clone(x.buckets[b])
	return next
}
