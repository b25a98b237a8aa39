package sqlstore

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// CompactNow cuts a store's feed down.
func CompactNow(ctx context.Context, backend fabric.Backend, keep int) error {
	s, _ := peerOf(backend)
	return s.write(ctx, func(c conn) error { return Compact(c, keep) })
}

// HasCurrentRoot reports whether a space's next snapshot can start from its last.
func HasCurrentRoot(ctx context.Context, backend fabric.Backend, space string) (has bool) {
	s, _ := peerOf(backend)
	return s.read(ctx, func(c conn) error {
		rows, err := c.rootRows("space = ? AND position >= (SELECT floor FROM feed)", space)
		has = len(rows) == 1
		return err
	}) == nil && has
}

// CollectNow collects what is due at a time, and counts the chunks that are still needed.
func CollectNow(ctx context.Context, backend fabric.Backend, now time.Time) (count int64, err error) {
	s, _ := peerOf(backend)
	err = s.write(ctx, func(c conn) error {
		_, err := ReapOrphans(c, now, math.MaxInt)
		for more := true; more && err == nil; {
			more, err = CollectObjects(c, now, 100)
		}
		return cmp.Or(err, c.one(func(row Row) error { return row.Scan(&count) }, "SELECT count(*) FROM chunks WHERE refs != 0"))
	})
	return count, err
}

// TidyNow is a round of the leader's work on the buckets.
func TidyNow(ctx context.Context, backend fabric.Backend) error {
	s, _ := peerOf(backend)
	return s.tidyBuckets(ctx, collection{})
}

// DropUnnamed collects the chunks that nothing names, and leaves the buckets alone.
func DropUnnamed(ctx context.Context, backend fabric.Backend) error {
	s, _ := peerOf(backend)
	return s.engine.Collect(ctx)
}
