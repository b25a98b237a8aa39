package sqlstore

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// ConfigureChunks implements fabric.Buckets.
func (s *Store) ConfigureChunks(settings fabric.ChunkSettings) { s.packs.Configure(settings) }

// ChunkTraffic implements fabric.Buckets.
func (s *Store) ChunkTraffic() fabric.ChunkTraffic { return s.packs.Traffic() }

// ChunkPlace implements fabric.Buckets.
func (s *Store) ChunkPlace(ctx context.Context) (string, error) {
	all, err := s.buckets(ctx)
	return cmp.Or(currentOf(all).url, fabric.InStore), err
}

// ChunkStatus implements fabric.Buckets.
func (s *Store) ChunkStatus(ctx context.Context) (status fabric.ChunkStatus, err error) {
	all, err := s.buckets(ctx)
	if err != nil {
		return status, err
	}
	err = s.engine.Read(ctx, func(in Conn) error {
		status = fabric.ChunkStatus{Place: cmp.Or(currentOf(all).url, fabric.InStore), Buckets: []fabric.BucketStatus{}}
		c, size := conn{Conn: in}, in.LocalChunks().SizeColumn()
		count := func(into *fabric.ChunkCount, above int) error {
			return c.one(func(row Row) error { return row.Scan(&into.Chunks, &into.Bytes) },
				fmt.Sprintf("SELECT count(*), %s FROM chunks WHERE refs != 0 AND %s > %d", sumOf(size), size, above))
		}
		err := count(&status.InStore, 0)
		if err == nil && status.Place != fabric.InStore {
			err = count(&status.Waiting, fabric.MaxUnpacked)
		}
		return applyAll(err, all, func(b bucketRow) error {
			if b.state == claiming {
				return nil
			}
			home, err := s.engine.Identity(in)
			one, failure := c.bucketStatus(b)
			one.Copied, status.Moving = home != b.home, status.Moving || b.state == filling || b.state == draining && one.Chunks > 0
			status.Buckets = append(status.Buckets, one)
			return cmp.Or(err, failure)
		})
	})
	return status, err
}

func sumOf(expression string) string { return "CAST(coalesce(sum(" + expression + "), 0) AS BIGINT)" }

func (c conn) bucketStatus(b bucketRow) (s fabric.BucketStatus, err error) {
	s.URL, s.KeepMs = b.url, b.keep.Milliseconds()
	into := func(targets ...any) func(Row) error { return func(row Row) error { return row.Scan(targets...) } }
	err = cmp.Or(
		c.one(into(&s.Chunks, &s.Bytes), "SELECT count(*), "+sumOf("size")+" FROM packed_chunks JOIN packs ON name = pack WHERE bucket = ?", b.id),
		c.one(into(&s.Packs, &s.PackBytes, &s.DeadBytes),
			"SELECT count(*), "+sumOf("bytes")+", "+sumOf(fmt.Sprint("bytes - live - ", packs.FooterSize))+" FROM packs WHERE bucket = ? AND live != 0", b.id),
		c.one(into(&s.DeadPacks, &s.DeadPackBytes), "SELECT count(*), "+sumOf("bytes")+" FROM packs WHERE bucket = ? AND live = 0", b.id))
	return s, err
}

// CheckBucket makes each kind of request that the current bucket has to allow, and opens the cache. The URL is empty if there is no bucket.
func (s *Store) CheckBucket(ctx context.Context) (url string, cache fabric.ChunkCache, err error) {
	all, err := s.buckets(ctx)
	b := currentOf(all)
	if err != nil || b.id == "" {
		return "", cache, err
	} else if _, _, err = s.checkOwner(ctx, b.id); err == nil {
		err = s.packs.Try(ctx, b.url, b.epoch)
	}
	return b.url, s.packs.OpenCache(), err
}
