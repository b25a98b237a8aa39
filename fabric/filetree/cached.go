package filetree

import "github.com/fabricfs/fabricfs/fabric"

// maxCached is more records than one operation or one page of a listing touches, unless those are extents.
const maxCached = 512

// Cached has the tree ask for each record only once, and returns it. Nothing else may change its records from then on.
func (t *Tree) Cached() *Tree {
	t.base = &cached{t.base, map[string][]byte{}}
	if t.layer != nil {
		t.layer = &cached{t.layer, map[string][]byte{}}
	}
	return t
}

// Prefetcher is the optional ability of Records to ask for a key together with a later read.
type Prefetcher interface {
	// Prefetch calls found by the time that the next read returns, if there is one.
	Prefetch(key []byte, found func(value []byte)) error
}

// PrefetchFor has a Cached tree ask at once for the records that an operation begins with. It comes before any change.
func (t *Tree) PrefetchFor(op fabric.FileOp) {
	var names []fabric.Link
	switch op := op.(type) {
	case fabric.MakeFile:
		names = append(names, op.At)
	case fabric.RemoveFile:
		names = append(names, op.At)
	case fabric.LinkFile:
		names = append(names, op.At)
	case fabric.MoveFile:
		names = append(names, op.From, op.To)
	case fabric.EditFile:
		t.PrefetchInodes(op.Ino)
	case fabric.ChangeFile:
		t.PrefetchInodes(op.Ino)
	case fabric.SetXattr:
		t.PrefetchInodes(op.Ino)
	}
	for _, name := range names {
		t.prefetch(key(inodeKind, name.Dir))
		t.prefetch(entryKey(name))
	}
}

// PrefetchInodes is likewise for calls of Inode.
func (t *Tree) PrefetchInodes(inos ...fabric.Ino) {
	for _, ino := range inos {
		t.prefetch(key(inodeKind, ino))
	}
}

func (t *Tree) prefetch(key []byte) {
	if c, isCached := t.writeTarget().(*cached); isCached && t.err == nil {
		_, known := c.values[string(key)]
		if records, can := c.Records.(Prefetcher); can && !known {
			t.recordError(records.Prefetch(key, func(value []byte) { c.note(key, value) }))
		}
	}
}

type cached struct {
	Records
	// values has nil for a key that is known to be absent.
	values map[string][]byte
}

func (c *cached) note(key, value []byte) {
	if len(c.values) == maxCached {
		clear(c.values)
	}
	c.values[string(key)] = value
}

func (c *cached) Get(key []byte) ([]byte, error) {
	if value, known := c.values[string(key)]; known {
		return value, nil
	}
	value, err := c.Records.Get(key)
	if err == nil {
		c.note(key, value)
	}
	return value, err
}

func (c *cached) Put(key, value []byte) error {
	c.note(key, value)
	return c.Records.Put(key, value)
}

func (c *cached) Delete(key []byte) error {
	c.note(key, nil)
	return c.Records.Delete(key)
}
