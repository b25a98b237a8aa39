package sqlstore

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// No transaction waits for object storage, since it would hold up the cells. One that needs a request notes that,
// and is rolled back. The request is made, and the transaction runs again. Only long reads wait in place.

// errAgain ends such an attempt.
const errAgain fabric.Error = "object storage has to be asked first"

// maxAttempts is a backstop: each attempt gets further than the last, unless others keep changing the same chunks.
const maxAttempts = 64

// content is one call's access to the chunks, through all its attempts.
type content struct {
	*Store
	ctx   context.Context
	waits bool
	// rewrites has chunks uploaded even if the bucket has them.
	rewrites bool

	// fetched and damaged are the results of reads from the bucket.
	fetched map[filetree.Hash][]byte
	damaged map[packs.Location]error
	// placed has the chunks that are known to be in the bucket, and uploaded those of their packs that are new.
	placed   map[filetree.Hash]packs.Location
	uploaded map[packs.Pack]bool
	// hashed spares the attempts the hashing of chunks, by their first bytes.
	hashed map[[32]byte]filetree.Chunk

	// readAhead is set once the call has done that.
	readAhead bool

	attempt
}

// attempt is what one run of the transaction has come upon.
type attempt struct {
	// void is set if it does not count.
	void   bool
	missed []packs.Location
	// unsent is to go to target.
	unsent []filetree.Chunk
	target bucketRow
	// recorded has the new packs that have a row.
	recorded map[packs.Pack]bool
	// readPacked is set if it has read a chunk that is in a pack.
	readPacked bool
}

func (s *Store) content(ctx context.Context) *content { return &content{Store: s, ctx: ctx} }

// transact runs work in transactions of a kind, such as Engine.Write, until one counts.
func (k *content) transact(kind func(context.Context, func(Conn) error) error, work func(conn) error) (err error) {
	for attempts := 1; ; attempts++ {
		err = kind(k.ctx, func(in Conn) error {
			k.attempt = attempt{}
			if err := work(conn{in, k.cache, k.under, k}); !k.void {
				return err
			}
			return errAgain
		})
		if !k.void || !errors.Is(err, errAgain) {
			break
		} else if attempts == maxAttempts {
			err = fmt.Errorf("%w: the chunks keep changing; try again", fabric.ErrBucket)
			break
		} else if err = k.request(); err != nil {
			break
		}
	}
	if fabric.NothingApplied(err) {
		k.recorded = nil
	}
	if err == nil || fabric.NothingApplied(err) {
		k.discardUnrecorded()
	}
	return err
}

// waiting returns a connection whose reads wait for the bucket.
func (s *Store) waiting(ctx context.Context, in Conn) conn {
	return conn{in, s.cache, s.under, &content{Store: s, ctx: ctx, waits: true}}
}

// request does what an attempt has asked for. It gives up ahead of the deadline, so that the caller hears why,
// and does not take its commit for one whose outcome is unknown.
func (k *content) request() error {
	ctx := k.ctx
	if deadline, has := ctx.Deadline(); has {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-min(max(time.Until(deadline)/8, 150*time.Millisecond), 2*time.Second)))
		defer cancel()
	}
	err := k.fetchMissed(ctx)
	if err == nil && len(k.unsent) > 0 {
		err = k.send(ctx)
	}
	switch {
	case err == nil || fabric.IsBucketError(err):
		return err
	case errors.Is(ctx.Err(), context.DeadlineExceeded): // in a query on the way, which says nothing of the database
		return fmt.Errorf("%w: no time was left to ask it", fabric.ErrBucketSlow)
	case !fabric.NothingApplied(err):
		return fmt.Errorf("%w: %w", fabric.ErrBucket, err)
	}
	return err
}

func (k *content) fetchMissed(ctx context.Context) error {
	if len(k.missed) == 0 {
		return nil
	} else if k.fetched == nil {
		k.fetched, k.damaged = map[filetree.Hash][]byte{}, map[packs.Location]error{}
	}
	var mu sync.Mutex // guards the maps
	k.packs.Prefetch(k.missed)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(16)
	for _, l := range k.missed {
		group.Go(func() error {
			data, err := k.packs.Read(ctx, l)
			mu.Lock()
			defer mu.Unlock()
			if errors.Is(err, fabric.ErrDamaged) { // unless the next attempt finds that the chunk has moved
				k.damaged[l] = err
				return nil
			}
			k.fetched[l.Hash] = data
			return err
		})
	}
	return group.Wait()
}

// send uploads the chunks that the bucket lacks. Those that it is said to have are read, since the commit will depend on them.
func (k *content) send(ctx context.Context) error {
	if err := k.checkOwnerLately(ctx, k.target); err != nil {
		return err
	} else if k.placed == nil {
		k.placed, k.uploaded = map[filetree.Hash]packs.Location{}, map[packs.Pack]bool{}
	}
	unsent := distinct(k.unsent)
	var listed map[filetree.Hash]packs.Location
	if !k.rewrites {
		if err := k.engine.ReadOne(ctx, func(c Conn) (err error) {
			listed, err = conn{Conn: c}.locate(hashesOf(unsent))
			return err
		}); err != nil {
			return fmt.Errorf("%w: %w", fabric.ErrUnavailable, err)
		}
	}
	maps.DeleteFunc(listed, func(_ filetree.Hash, l packs.Location) bool { return l.URL != k.target.url })
	if err := k.packs.ReadDirect(ctx, slices.Collect(maps.Values(listed)), func(l packs.Location, _ []byte, damage error) {
		if damage == nil {
			k.placed[l.Hash] = l
		}
	}); err != nil {
		return err
	}
	k.remember(unsent)
	locations, err := k.packs.Upload(ctx, k.target.url, k.target.epoch, slices.DeleteFunc(unsent, k.isPlaced))
	for _, l := range locations {
		k.placed[l.Hash], k.uploaded[l.Pack] = l, true
	}
	return err
}

func (k *content) isPlaced(chunk filetree.Chunk) bool {
	_, placed := k.placed[chunk.Hash]
	return placed
}

// discardUnrecorded deletes the packs that the call has uploaded in vain, so that commits past a quota cannot fill the bucket.
// A sweep finds what this misses.
func (k *content) discardUnrecorded() {
	for pack := range k.uploaded {
		_, hasRow := k.recorded[pack]
		if client, err := k.packs.Client(pack.URL); err == nil && !hasRow {
			k.packs.Go(func() { _ = client.Delete(k.packs.Lifetime, pack.Name.Key()) })
		}
	}
}

// hashAhead hashes the whole chunks among a file's edits on several cores, before any lock is taken.
func (k *content) hashAhead(op fabric.FileOp) {
	const workers = 4
	edit, _ := op.(fabric.EditFile)
	var whole []filetree.Chunk
	for _, e := range edit.Edits {
		if e.Offset%filetree.ChunkSize == 0 && len(e.Data) == filetree.ChunkSize {
			whole = append(whole, filetree.Chunk{Data: e.Data})
		}
	}
	if len(whole) < fabric.MinUpload/filetree.ChunkSize {
		return
	}
	var group sync.WaitGroup
	for part := range slices.Chunk(whole, (len(whole)+workers-1)/workers) {
		group.Go(func() {
			for i := range part {
				part[i].Hash = sha256.Sum256(part[i].Data)
			}
		})
	}
	group.Wait()
	k.remember(whole)
}

// remember takes chunks that are not small.
func (k *content) remember(chunks []filetree.Chunk) {
	if k.hashed == nil {
		k.hashed = map[[32]byte]filetree.Chunk{}
	}
	for _, chunk := range chunks {
		k.hashed[[32]byte(chunk.Data)] = chunk
	}
}

// hash is the SHA-256 of a chunk.
func (k *content) hash(data []byte) filetree.Hash {
	if len(k.hashed) > 0 && len(data) > fabric.MaxUnpacked {
		if known := k.hashed[[32]byte(data)]; bytes.Equal(known.Data, data) {
			return known.Hash
		}
	}
	return sha256.Sum256(data)
}

func distinct(chunks []filetree.Chunk) []filetree.Chunk {
	seen := map[filetree.Hash]bool{}
	return slices.DeleteFunc(slices.Clone(chunks), func(chunk filetree.Chunk) (again bool) {
		again, seen[chunk.Hash] = seen[chunk.Hash], true
		return again
	})
}

func hashesOf(chunks []filetree.Chunk) []filetree.Hash {
	hashes := make([]filetree.Hash, len(chunks))
	for i, chunk := range chunks {
		hashes[i] = chunk.Hash
	}
	return hashes
}

// readPack returns a chunk that is in a pack. If that takes a request, it returns no bytes and voids the attempt,
// which goes on to find what else it lacks.
func (k *content) readPack(l packs.Location, buffer []byte) ([]byte, error) {
	if err := k.damaged[l]; err != nil {
		return nil, k.packs.Record(err)
	} else if data, found := k.packs.Cached(l, buffer); found {
		return data, nil
	} else if k.waits {
		return k.packs.Read(k.ctx, l)
	}
	k.missed, k.void = append(k.missed, l), true
	return buffer[:0], nil
}
