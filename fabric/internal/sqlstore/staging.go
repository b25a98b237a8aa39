package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// lackedChunks is the refusal of keep to store objects without those.
type lackedChunks []merkle.Hash

func (lackedChunks) Error() string { return ErrMissingChunk.Error() }

func (lackedChunks) Unwrap() error { return fabric.ErrDamaged }

// staging is some objects to store, children first.
type staging struct {
	objects []merkle.Object
	// chunks has the bytes of those that the store may lack.
	chunks map[merkle.Hash][]byte
	// partial lets them name objects that are not here.
	partial bool
	// heals says that their chunks can be had from elsewhere, if fsck has found them bad.
	heals bool
	// verifies says that all their chunks are given, and has those checked that the store has already.
	verifies bool
}

// keep stores objects, and returns how many were new.
func (c conn) keep(s staging) (int, error) {
	var named []merkle.Hash
	for _, o := range s.objects {
		named = append(append(named, o.Hash), o.Children...)
	}
	slices.SortFunc(named, func(a, b merkle.Hash) int { return bytes.Compare(a[:], b[:]) })
	before, err := c.states(slices.Compact(named))
	if err != nil {
		return 0, err
	}
	var added, damaged []merkle.Object
	after, refs := maps.Clone(before), map[merkle.Hash]int64{}
	for _, o := range s.objects {
		isNew, state := after[o.Hash] < present, whole
		for _, child := range o.Children {
			if after[child] == missing && !s.partial {
				return 0, errCollected
			} else if after[child] != whole {
				after[child], state = max(after[child], awaited), present
			}
			if isNew {
				refs[child]++
			}
		}
		if len(o.Chunks) > 0 && (after[o.Hash] == present && s.heals || !isNew && s.verifies) {
			damaged = append(damaged, o)
		} else if after[o.Hash] == present && len(o.Chunks) > 0 {
			state = present
		}
		after[o.Hash] = state
		if isNew {
			added = append(added, o)
		}
	}
	err = applyAll(cmp.Or(c.healChunks(damaged, s.chunks), c.retainChunks(added, s.chunks)), added, func(o merkle.Object) error {
		return c.Run("INSERT INTO object_data VALUES (?1, ?2) ON CONFLICT (hash) DO UPDATE SET data = ?2", o.Hash[:], o.Data)
	})
	return len(added), cmp.Or(err, c.writeStates(before, after, refs))
}

func (c conn) writeStates(before, after map[merkle.Hash]objectState, refs map[merkle.Hash]int64) error {
	now, err := c.Now()
	for hash, state := range after {
		switch {
		case err != nil:
			return err
		case before[hash] == missing:
			until := int64(0)
			if refs[hash] == 0 {
				until = now.Add(stagedLifetime).UnixNano()
			}
			err = c.Run("INSERT INTO objects VALUES (?, ?, ?, ?)", hash[:], refs[hash], int64(state), until)
			delete(refs, hash)
		case before[hash] != state:
			err = c.Run("UPDATE objects SET state = ? WHERE hash = ?", int64(state), hash[:])
		}
	}
	return cmp.Or(err, c.addRefs(refs))
}

func (c conn) retainChunks(objects []merkle.Object, given map[merkle.Hash][]byte) error {
	var (
		chunks  []filetree.Chunk
		assumed []merkle.Hash
	)
	for _, o := range objects {
		for _, chunk := range o.Chunks {
			chunks = append(chunks, filetree.Chunk{Hash: chunk.Hash, Data: given[chunk.Hash]})
			if given[chunk.Hash] == nil {
				assumed = append(assumed, chunk.Hash)
			}
		}
	}
	found, err := numbersOf[int64](c, "SELECT hash, refs FROM chunks WHERE hash IN", assumed)
	lacked := slices.DeleteFunc(assumed, func(hash merkle.Hash) bool {
		_, exists := found[hash]
		return exists
	})
	switch {
	case err != nil || len(chunks) == 0:
		return err
	case len(lacked) > 0:
		return lackedChunks(lacked)
	}
	return c.Chunks().Retain(chunks)
}

// healChunks stores chunks again for objects that hold them already.
func (c conn) healChunks(objects []merkle.Object, given map[merkle.Hash][]byte) error {
	var hashes []merkle.Hash
	for _, o := range objects {
		for _, chunk := range o.Chunks {
			hashes = append(hashes, chunk.Hash)
		}
	}
	if slices.ContainsFunc(hashes, func(hash merkle.Hash) bool { return given[hash] == nil }) {
		return lackedChunks(hashes)
	}
	counted, err := numbersOf[int64](c, "SELECT hash, refs FROM chunks WHERE hash IN", hashes)
	if err != nil || len(hashes) == 0 {
		return err
	}
	// A chunk that has lost its row gets all its references back, and any other keeps its count.
	chunks := make([]filetree.Chunk, len(hashes))
	for i, hash := range hashes {
		chunks[i] = filetree.Chunk{Hash: hash, Data: given[hash]}
	}
	return applyAll(c.Chunks().Retain(chunks), hashes, func(hash merkle.Hash) error {
		if _, hadRow := counted[hash]; hadRow {
			return c.Chunks().Release(hash)
		}
		return nil
	})
}

// keepFresh stores what a graph has made below some roots, in the transaction in which it was made.
func (c conn) keepFresh(g *merkle.Graph, roots ...merkle.Hash) error {
	if g.Err() != nil {
		return g.Err()
	}
	_, err := c.keep(staging{objects: g.Fresh(roots...), partial: c.under != nil})
	return err
}

// stage is keep in a transaction of its own, followed by then. It asks source for the chunks that the store lacks.
func (s *Store) stage(ctx context.Context, what staging, source conn, then func(conn) error) (sent fabric.Copied, err error) {
	what.chunks = map[merkle.Hash][]byte{}
	for attempts := 4; ; attempts-- {
		err = s.write(ctx, func(c conn) error {
			c.Lock(objectsLock)
			if err := c.CheckRoom(); err != nil {
				return err
			}
			added, err := c.keep(what)
			sent.Objects = int64(added)
			if err != nil || then == nil {
				return err
			}
			return then(c)
		})
		lacked, lacks := errors.AsType[lackedChunks](err)
		if attempts == 0 || !lacks && !errors.Is(err, ErrMissingChunk) {
			return sent, err
		}
		if err := source.prefetch(lacked); err != nil {
			return sent, err
		}
		for _, hash := range lacked {
			if what.chunks[hash] != nil {
				continue
			}
			what.chunks[hash], err = objectReader{source}.Chunk(hash)
			if err != nil {
				return sent, err
			}
			sent.Chunks, sent.Bytes = sent.Chunks+1, sent.Bytes+int64(len(what.chunks[hash]))
		}
	}
}
