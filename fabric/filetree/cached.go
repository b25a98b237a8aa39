package filetree

// maxCached is far more records than one operation touches, unless those are extents.
const maxCached = 256

// Cached has the tree ask for each record only once, and returns it. Nothing else may change its records from then on.
func (t *Tree) Cached() *Tree {
	t.base = &cached{t.base, map[string][]byte{}}
	if t.layer != nil {
		t.layer = &cached{t.layer, map[string][]byte{}}
	}
	return t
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
