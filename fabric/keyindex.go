package fabric

import (
	"hash/maphash"
	"slices"
)

// orderBits is the part of an index entry that holds a member's order. The rest is from the hash of its key.
const orderBits = 40

// keyIndex maps the hashes of an object's keys to their order. It is split into
// sorted buckets so that a new revision copies one of them, not all keys.
type keyIndex struct {
	seed    maphash.Seed
	buckets [][]indexEntry
}

type indexEntry uint64

func (e indexEntry) order() int   { return int(e & (1<<orderBits - 1)) }
func (e indexEntry) hash() uint64 { return uint64(e >> orderBits) }

func newKeyIndex(m *members) *keyIndex {
	x := &keyIndex{seed: maphash.MakeSeed(), buckets: make([][]indexEntry, m.count/chunkSize+1)}
	expected := m.count / len(x.buckets)
	for i := range x.buckets {
		x.buckets[i] = make([]indexEntry, 0, expected+expected/8)
	}
	for i := range m.chunks {
		c := &m.chunks[i]
		for offset := range c.len() {
			b, entry := x.entry(c.key(offset), c.order(offset))
			x.buckets[b] = append(x.buckets[b], entry)
		}
	}
	for _, bucket := range x.buckets {
		slices.Sort(bucket)
	}
	return x
}

func (x *keyIndex) fits(keys int) bool { return keys <= 4*chunkSize*len(x.buckets) }

func (x *keyIndex) entry(key string, order int) (bucket int, entry indexEntry) {
	hash := maphash.String(x.seed, key)
	return int(uint32(hash) % uint32(len(x.buckets))), indexEntry(hash>>orderBits<<orderBits | uint64(order))
}

// candidates returns the entries that may be those of key, by rising order.
func (x *keyIndex) candidates(key string) []indexEntry {
	b, lowest := x.entry(key, 0)
	from, _ := slices.BinarySearch(x.buckets[b], lowest)
	to, _ := slices.BinarySearch(x.buckets[b], lowest|(1<<orderBits-1))
	return x.buckets[b][from:to]
}

// hasDuplicates reports whether a key occurs twice in m, which x was made of.
func (x *keyIndex) hasDuplicates(m *members) bool {
	for _, bucket := range x.buckets {
		for i := 1; i < len(bucket); i++ {
			if bucket[i].hash() != bucket[i-1].hash() {
				continue
			}
			at := m.byOrder(bucket[i].order())
			if first, _ := m.find(m.key(at)); first != at {
				return true
			}
		}
	}
	return false
}

func (x *keyIndex) with(key string, order int) *keyIndex {
	b, entry := x.entry(key, order)
	i, _ := slices.BinarySearch(x.buckets[b], entry)
	return x.withBucket(b, slices.Concat(x.buckets[b][:i], []indexEntry{entry}, x.buckets[b][i:]))
}

func (x *keyIndex) without(key string, order int) *keyIndex {
	b, entry := x.entry(key, order)
	i, _ := slices.BinarySearch(x.buckets[b], entry)
	return x.withBucket(b, slices.Concat(x.buckets[b][:i], x.buckets[b][i+1:]))
}

func (x *keyIndex) withBucket(b int, entries []indexEntry) *keyIndex {
	next := &keyIndex{seed: x.seed, buckets: slices.Clone(x.buckets)}
	next.buckets[b] = entries
	return next
}
