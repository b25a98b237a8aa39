package packs

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fabricfs/fabricfs/internal/bucket"
)

func (l Location) firstBlock() int64 { return l.Start / blockSize }

func (l Location) lastBlock() int64 { return (l.end() - 1) / blockSize }

func (p Pack) blockLength(index int64) int64 { return min(blockSize, p.Bytes-index*blockSize) }

// Cached returns a chunk's bytes, in buffer if they fit, unless that would take a request.
func (s *Storage) Cached(l Location, buffer []byte) (data []byte, found bool) {
	data, err := s.readCached(l, buffer)
	if found = data != nil && err == nil; found {
		s.hits.Add(1)
	}
	return data, found
}

// IsArriving reports whether a chunk's end is being fetched.
func (s *Storage) IsArriving(l Location) bool {
	return s.blocks.isArriving(l.Name.block(l.lastBlock()))
}

// readCached returns nothing if a block is absent. It drops those that are wrong.
func (s *Storage) readCached(l Location, buffer []byte) ([]byte, error) {
	stored := buffer[:0]
	if l.Length < l.Size || int64(cap(buffer)) < l.Length {
		stored = make([]byte, 0, l.Length)
	}
	for index := l.firstBlock(); index <= l.lastBlock(); index++ {
		offset := max(l.Start-index*blockSize, 0)
		part := stored[len(stored):min(l.Length, int64(len(stored))+blockSize-offset)]
		if key := l.Name.block(index); !s.blocks.read(key, offset, part) && !s.disk.read(key, l.blockLength(index), offset, part) {
			return nil, nil
		}
		stored = stored[:len(stored)+len(part)]
	}
	data, err := s.decode(l, stored, buffer)
	for index := l.firstBlock(); err != nil && index <= l.lastBlock(); index++ {
		s.blocks.drop(l.Name.block(index))
		s.disk.drop(l.Name.block(index))
	}
	return data, err
}

// Read returns a chunk's bytes through the cache. If the caller cannot wait, the fetch goes on for the next.
func (s *Storage) Read(ctx context.Context, l Location) (data []byte, err error) {
	client, err := s.Client(l.URL)
	if err != nil {
		return nil, s.Failure(err)
	}
	s.misses.Add(1)
	for range 3 { // a block may be evicted before it is read
		if err = s.await(ctx, client, l); err == nil {
			data, err = s.readCached(l, nil)
		}
		if data != nil || err != nil {
			break
		}
	}
	if _, isWrong := errors.AsType[*DamageError](err); data != nil || err != nil && !isWrong && damageOf(l.Pack, err) == nil {
		return data, s.Failure(err)
	}
	// The fault may be the cache's, or in another part of the block.
	var damage error
	err = s.ReadDirect(ctx, []Location{l}, func(_ Location, read []byte, wrong error) { data, damage = read, wrong })
	return data, cmp.Or(err, damage)
}

func (s *Storage) await(ctx context.Context, client *bucket.Client, l Location) error {
	wait := func(event <-chan struct{}) error {
		select {
		case <-event:
			return nil
		case <-ctx.Done():
			if errors.Is(ctx.Err(), context.Canceled) {
				return ctx.Err()
			}
			return client.Overdue()
		}
	}
	pending, full := s.fetch(client, l.Pack, l.firstBlock(), l.lastBlock(), maxBlocks)
	for full != nil {
		if err := wait(full); err != nil {
			return err
		}
		pending, full = s.fetch(client, l.Pack, l.firstBlock(), l.lastBlock(), maxBlocks)
	}
	for _, b := range pending {
		if err := wait(b.fetched); err != nil {
			return err
		} else if b.err != nil {
			return b.err
		}
	}
	return nil
}

// Prefetch starts to fetch chunks in their order, as far as there is room. Neighbouring blocks share a request.
func (s *Storage) Prefetch(locations []Location) {
	for len(locations) > 0 {
		head := locations[0]
		last := head.lastBlock()
		for len(locations) > 0 && locations[0].Pack == head.Pack && locations[0].Start >= head.Start && locations[0].firstBlock() <= last+1 {
			last, locations = max(last, locations[0].lastBlock()), locations[1:]
		}
		if last-head.firstBlock() > 1 && len(locations) == 0 { // the rest of the pack is likely to be next
			last = max(last, (head.Bytes-blockSize/16)/blockSize)
		}
		client, err := s.Client(head.URL)
		if err != nil {
			return
		} else if _, full := s.fetch(client, head.Pack, head.firstBlock(), last, maxBlocks*3/4); full != nil {
			return
		}
	}
}

// fetch starts the requests for those blocks of a pack that are neither here nor on their way. It returns the blocks in memory.
func (s *Storage) fetch(client *bucket.Client, p Pack, first, last int64, most int) (pending []*block, full <-chan struct{}) {
	var run []*block
	send := func() {
		if own := slices.Clone(run); len(own) > 0 && !s.Go(func() { s.download(client, p, own) }) {
			s.download(client, p, own) // which fails at once
		}
		run = nil
	}
	defer send()
	for index := first; index <= last; index++ {
		key := p.Name.block(index)
		if s.disk.has(key) {
			send()
			continue
		}
		b, isNew, full := s.blocks.claim(key, p.blockLength(index), most)
		if full != nil {
			return pending, full
		} else if pending = append(pending, b); isNew {
			run = append(run, b)
		} else {
			send()
		}
	}
	return pending, nil
}

func (s *Storage) download(client *bucket.Client, p Pack, run []*block) {
	parts, arrived := make([][]byte, len(run)), 0
	for i, b := range run {
		parts[i] = b.data
	}
	first := int64(run[0].key.Index)
	if rest := p.Bytes - int64(len(run))*blockSize; first == 0 && rest > 0 && rest < blockSize/16 {
		parts = append(parts, make([]byte, rest)) // which makes it the whole object
	}
	err := client.Get(s.Lifetime, p.object(), first*blockSize, parts, func(i int) {
		if i < len(run) {
			s.blocks.arrive(run[i], nil)
			arrived++
		}
	})
	for _, b := range run[arrived:] {
		s.blocks.arrive(b, err)
	}
	for _, b := range run[:arrived] {
		s.disk.put(b.key, b.data)
		s.blocks.release(b)
	}
}
