package packs

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

// maxGap is the most that is read and dropped to save a request.
const maxGap = 512 << 10

// runsOf groups locations into those that one request reads.
func runsOf(locations []Location) (runs [][]Location) {
	sorted := slices.SortedFunc(slices.Values(locations), func(a, b Location) int {
		return cmp.Or(bytes.Compare(a.Name[:], b.Name[:]), cmp.Compare(a.Start, b.Start))
	})
	for first, i := 0, 1; i <= len(sorted); i++ {
		if last := sorted[i-1]; i == len(sorted) || sorted[i].Pack != last.Pack || sorted[i].Start < last.end() || sorted[i].Start > last.end()+maxGap {
			runs, first = append(runs, sorted[first:i]), i
		}
	}
	return runs
}

// ReadDirect reads chunks from the bucket itself, past the cache. It calls visit for one at a time, in any order,
// with the bytes or a *DamageError. It fails only if the bucket does.
func (s *Storage) ReadDirect(ctx context.Context, locations []Location, visit func(l Location, data []byte, damage error)) error {
	var visiting sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, run := range runsOf(locations) {
		group.Go(func() error {
			return s.readRun(ctx, run, func(l Location, data []byte, damage error) {
				visiting.Lock()
				defer visiting.Unlock()
				visit(l, data, damage)
			})
		})
	}
	return s.Failure(group.Wait())
}

func (s *Storage) readRun(ctx context.Context, run []Location, visit func(Location, []byte, error)) error {
	client, err := s.Client(run[0].URL)
	if err != nil {
		return err
	}
	// Each part is a chunk with the gap before it.
	parts, filled := make([][]byte, len(run)), 0
	for i, at := 0, run[0].Start; i < len(run); i++ {
		parts[i], at = make([]byte, run[i].end()-at), run[i].end()
	}
	err = client.Get(ctx, run[0].object(), run[0].Start, parts, func(int) { filled++ })
	damage := damageOf(run[0].Pack, err)
	if err != nil && damage == nil {
		return err
	}
	for i, l := range run[:filled] {
		data, wrong := s.decode(l, parts[i][int64(len(parts[i]))-l.Length:], nil)
		visit(l, data, wrong)
	}
	for _, l := range run[filled:] {
		visit(l, nil, damage)
	}
	return nil
}

// ReadIndex returns the sound chunks that a pack itself lists, or nothing if it is missing or is no pack.
func (s *Storage) ReadIndex(ctx context.Context, p Pack) ([]Location, error) {
	client, err := s.Client(p.URL)
	if err != nil || p.Bytes <= 0 || p.Bytes > 4*Size {
		return nil, s.Failure(err)
	}
	data := make([]byte, p.Bytes)
	if err := client.Get(ctx, p.object(), 0, [][]byte{data}, nil); err != nil && damageOf(p, err) == nil {
		return nil, s.Failure(err)
	}
	return slices.DeleteFunc(decodeIndex(p, data), func(l Location) bool {
		chunk, err := s.decode(l, data[l.Start:l.end()], nil)
		return err != nil || sha256.Sum256(chunk) != l.Hash
	}), nil
}
