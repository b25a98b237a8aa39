package packs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric/filetree"
)

const (
	// Size is about that of a pack. It is far below what would need a multipart upload, whose parts a crash could leave behind.
	Size        = 4 << 20
	compressors = 4
)

// looksRandom spares zstd the chunks in which three samples have all byte values about equally often.
func looksRandom(data []byte) bool {
	// For noise, the squares of the counts sum to about five times the sample's size.
	const sample, mostForNoise = 1 << 10, 6 << 10
	if len(data) < 32*sample {
		return false
	}
	for _, start := range [...]int{0, len(data) / 2, len(data) - sample} {
		var counts [256]int
		for _, b := range data[start:][:sample] {
			counts[b]++
		}
		squares := 0
		for _, count := range counts {
			squares += count * count
		}
		if squares > mostForNoise {
			return false
		}
	}
	return true
}

// compress keeps a chunk as it is unless a sixteenth is saved.
func (s *Storage) compress(chunks []filetree.Chunk) (stored [][]byte, total int) {
	var (
		next    atomic.Int64
		workers sync.WaitGroup
	)
	stored = make([][]byte, len(chunks))
	for range min(compressors, len(chunks)) {
		workers.Go(func() {
			var frame []byte
			for i := int(next.Add(1)) - 1; i < len(chunks); i = int(next.Add(1)) - 1 {
				data := chunks[i].Data
				if stored[i] = data; looksRandom(data) {
					continue
				} else if frame = s.encoder().EncodeAll(data, frame[:0]); len(frame) < len(data)-len(data)/16 {
					stored[i] = slices.Clone(frame)
				}
			}
		})
	}
	workers.Wait()
	for _, data := range stored {
		total += len(data)
	}
	return stored, total
}

// Upload stores chunks in new packs of about equal size, in their order, and returns their locations.
func (s *Storage) Upload(ctx context.Context, url string, epoch int64, chunks []filetree.Chunk) ([]Location, error) {
	client, err := s.Client(url)
	if err != nil || len(chunks) == 0 {
		return nil, s.Failure(err)
	}
	stored, left := s.compress(chunks)
	locations := make([]Location, len(chunks))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for first, count := 0, max((left+Size/2)/Size, 1); first < len(chunks); count-- {
		end, size := first, 0
		for ; end < len(chunks) && size < left/count; end++ {
			size += len(stored[end])
		}
		pack := Pack{URL: url, Name: newName(epoch), Bytes: int64(size + (end-first)*EntrySize + FooterSize)}
		own, parts, sources := locations[first:end], stored[first:end:end], chunks[first:end]
		group.Go(func() error {
			start := int64(0)
			for i, data := range parts {
				own[i] = Location{pack, sources[i].Hash, start, int64(len(data)), int64(len(sources[i].Data)), checksum(data)}
				start = own[i].end()
			}
			return client.Put(ctx, pack.Name.Key(), append(parts, encodeIndex(own)))
		})
		first, left = end, left-size
	}
	if err := group.Wait(); err != nil {
		return nil, s.Failure(err)
	}
	return locations, nil
}

// Try stores, reads, lists and deletes a pack that nothing names.
func (s *Storage) Try(ctx context.Context, url string, epoch int64) error {
	data := []byte("a trial")
	stored, err := s.Upload(ctx, url, epoch, []filetree.Chunk{{Hash: sha256.Sum256(data), Data: data}})
	if err != nil {
		return err
	}
	var damage error
	err = s.ReadDirect(ctx, stored, func(_ Location, _ []byte, wrong error) { damage = wrong })
	client, _ := s.Client(url) // the upload has made it
	_, unlisted := client.List(ctx, Dir, "", 1)
	return s.Failure(cmp.Or(err, damage, unlisted, client.Delete(ctx, stored[0].Name.Key())))
}
