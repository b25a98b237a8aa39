package fusegw

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// validateCacheSize takes zero for the default.
func validateCacheSize(size int64) error {
	if size != 0 && size < chunkcache.MinBudget {
		return errors.New("the cache needs at least 4 MiB")
	}
	return nil
}

// buckets refuses routes, since each store needs a prefix of its own.
func (c *Client) buckets(changes bool) (fabric.Buckets, error) {
	buckets, has := c.store.Backend.(fabric.Buckets)
	_, isServer := c.store.Backend.(*commonfabric.Backend)
	switch {
	case len(routed.Shards(c.store.Backend)) > 1:
		return nil, fmt.Errorf("%w: each store has its own place for content; name one with --store, and no --route", fabric.ErrInvalid)
	case isServer:
		return nil, fmt.Errorf("%w: a Common Fabric server has no files to keep in object storage", messages.ErrUnsupported)
	case !has:
		return nil, fmt.Errorf("%w: this store has no object storage", messages.ErrUnsupported)
	case changes && c.opts.ReadOnly:
		return nil, messages.ErrReadOnly
	}
	return buckets, nil
}

// MoveChunks moves the content of all files of the store, in every space, layer and snapshot, while it may be mounted.
// After an error, calling it again resumes.
func (c *Client) MoveChunks(ctx context.Context, move fabric.ChunkMove) error {
	buckets, err := c.buckets(true)
	if err != nil {
		return err
	}
	return buckets.MoveChunks(ctx, move)
}

// CollectChunks is that of fabric.Buckets.
func (c *Client) CollectChunks(ctx context.Context, keep *time.Duration) error {
	buckets, err := c.buckets(true)
	if err != nil {
		return err
	}
	return buckets.CollectChunks(ctx, keep)
}

// ChunkStatus says where the store's content is.
func (c *Client) ChunkStatus(ctx context.Context) (fabric.ChunkStatus, error) {
	buckets, err := c.buckets(false)
	if err != nil {
		return fabric.ChunkStatus{}, err
	}
	return buckets.ChunkStatus(ctx)
}

// learnPlaces has the status right from the start. Heartbeats keep it so, and make up for a failure here.
func (s store) learnPlaces(ctx context.Context) {
	for _, shard := range routed.Shards(s.Backend) {
		if buckets, has := shard.(fabric.Buckets); has {
			_, _ = buckets.ChunkPlace(ctx)
		}
	}
}

// chunkTraffic has an entry for each store that has a bucket, or has used one.
func (s store) chunkTraffic() (all []fabric.ChunkTraffic) {
	for _, backend := range append([]fabric.Backend{s.remote}, routed.Shards(s.Backend)...) {
		if buckets, has := backend.(fabric.Buckets); has {
			if t := buckets.ChunkTraffic(); t.Place != fabric.InStore || t.Requests+t.Cache.Hits > 0 {
				all = append(all, t)
			}
		}
	}
	return all
}

// chunkPlaces is chunkTraffic for a volume, which is told nothing of the others on its node.
func (s store) chunkPlaces() []fabric.ChunkTraffic {
	all := s.chunkTraffic()
	for i := range all {
		all[i] = fabric.ChunkTraffic{Place: all[i].Place}
	}
	return all
}

// hasLocalContent is false if the first store's files take no room on its disk.
func (s store) hasLocalContent() bool {
	buckets, has := routed.Shards(s.Backend)[0].(fabric.Buckets)
	return !has || buckets.ChunkTraffic().Place == fabric.InStore
}

// checkBucket returns nothing for a store without one.
func checkBucket(ctx context.Context, backend fabric.Backend) []Check {
	store, has := backend.(interface {
		CheckBucket(context.Context) (url string, cache fabric.ChunkCache, err error)
	})
	if !has {
		return nil
	}
	url, cache, err := store.CheckBucket(ctx)
	if url == "" {
		return nil
	}
	var uncached error
	if cache.Error != "" {
		uncached = fmt.Errorf("%s; reads from the bucket work without it, but slowly", cache.Error)
	}
	return []Check{
		newCheck("object storage", url+" is this store's, and objects can be put, read, listed and deleted", err, Failed),
		newCheck("chunk cache", cache.Dir, uncached, Warning),
	}
}
