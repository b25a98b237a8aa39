package chunkcache

import (
	"container/list"
	"maps"
	"os"

	"golang.org/x/sys/unix"
)

// reserveSpace takes space from the budget before a write, so that the cache never exceeds
// it. It evicts chunks, or waits for other writes if there are none to evict.
func (c *Cache) reserveSpace(bytes int64) (claimed *int64) {
	var evicted []Key
	c.mu.Lock()
	for c.stats.Bytes+bytes > c.budget {
		if oldest := c.byAge.Front(); oldest != nil {
			evicted = append(evicted, chunkAt(oldest).Key)
			c.forget(oldest)
			c.stats.Evicted++
		} else {
			c.room.Wait()
		}
	}
	c.stats.Bytes += bytes
	c.mu.Unlock()
	c.unlink(evicted...)
	return &bytes
}

// releaseSpace returns reserved space, once, and indexes the chunk if there is one.
func (c *Cache) releaseSpace(claimed *int64, ch *chunk) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Bytes, *claimed = c.stats.Bytes-*claimed, 0
	if ch != nil && c.chunks[ch.Key] == nil {
		c.chunks[ch.Key] = c.byAge.PushBack(*ch)
		c.groups[ch.Group] += int64(ch.length)
		c.stats.Bytes += footprint(ch.length)
	}
	c.room.Broadcast()
}

func (c *Cache) forget(place *list.Element) {
	ch := chunkAt(place)
	c.byAge.Remove(place)
	delete(c.chunks, ch.Key)
	c.groups[ch.Group] -= int64(ch.length)
	if c.groups[ch.Group] == 0 {
		delete(c.groups, ch.Group)
	}
	c.stats.Bytes -= footprint(ch.length)
}

func (c *Cache) unlink(keys ...Key) {
	for _, key := range keys {
		_ = unix.Unlinkat(c.fd(), key.name(), 0) // one that stays is found by the next Load
	}
}

// Drop removes a group's chunks.
func (c *Cache) Drop(group uint64) {
	var dropped []Key
	c.mu.Lock()
	for key, place := range c.chunks {
		if key.Group == group {
			dropped = append(dropped, key)
			c.forget(place)
		}
	}
	c.mu.Unlock()
	c.unlink(dropped...)
}

// Stats returns the cache's figures, and the bytes of content that each group has in it.
func (c *Cache) Stats() (stats Stats, groups map[uint64]int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats = c.stats
	stats.Chunks = len(c.chunks)
	return stats, maps.Clone(c.groups)
}

// Remove deletes the chunks, and the directory unless it holds something else.
func (c *Cache) Remove() error {
	err := c.Load()
	_, groups := c.Stats()
	for group := range groups {
		c.Drop(group)
	}
	_ = c.dir.Close() // it was only read
	_ = os.Remove(c.dir.Name())
	return err
}
