package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// peer is a store of this module, whatever its engine.
type peer interface{ peer() *Store }

func (s *Store) peer() *Store { return s }

func peerOf(backend fabric.Backend) (*Store, error) {
	if p, ok := backend.(peer); ok {
		return p.peer(), nil
	}
	return nil, fmt.Errorf("%w: snapshots are kept in SQLite and PostgreSQL", fabric.ErrUnsupported)
}

// SetRemote implements fabric.Forks.
func (s *Store) SetRemote(remote fabric.Backend) (err error) {
	s.remote, err = peerOf(remote)
	return err
}

// fetching does work again after it has met an object that the remote store has.
func (s *Store) fetching(ctx context.Context, work func() error) error {
	for fetched := (merkle.Hash{}); ; {
		err := work()
		absent, isAbsent := errors.AsType[absentError](err)
		if !isAbsent || s.remote == nil || absent.hash == fetched {
			return err
		}
		fetched = absent.hash
		if err := s.fetch(ctx, fetched, nil); err != nil {
			// Not wrapped: whatever the other store has said, this one has done nothing.
			return fmt.Errorf("%w: %s", fabric.ErrPartial, err.Error())
		}
	}
}

// fetch stores one object of the remote store, with its chunks.
func (s *Store) fetch(ctx context.Context, hash merkle.Hash, then func(conn) error) error {
	return s.remote.read(ctx, func(c conn) error {
		c.content.waits = true // what it reads is stored at once
		o, err := readObject(c, hash)
		if err == nil {
			_, err = s.stage(ctx, staging{objects: []merkle.Object{o}, partial: true}, c, then)
		}
		return err
	})
}

func readObject(c conn, hash merkle.Hash) (merkle.Object, error) {
	data, err := objectReader{c}.Object(hash)
	if err != nil {
		return merkle.Object{}, err
	}
	return merkle.Decode(hash, data)
}

// findOrFetch lists a snapshot that only the remote store has, as a partial one. Its tags stay there.
func (s *Store) findOrFetch(ctx context.Context, ref string) (fabric.Snapshot, error) {
	found, err := s.FindSnapshot(ctx, "", ref)
	if !errors.Is(err, fabric.ErrNotFound) || s.remote == nil {
		return found, err
	}
	remote, err := s.remote.FindSnapshot(ctx, "", ref)
	if err != nil {
		return found, fmt.Errorf("neither here nor in the remote store: %w", err)
	}
	remote.Automatic = false
	err = s.fetch(ctx, merkle.Hash(remote.Digest), func(c conn) (err error) {
		found, err = c.register(remote)
		return err
	})
	return found, err
}

// transfer sends objects, each after all that it names.
type transfer struct {
	ctx      context.Context
	from     conn
	to       *Store
	progress func(fabric.Copied)
	sent     fabric.Copied

	batch  []merkle.Object
	queued map[merkle.Hash]bool
	bytes  int64
}

// CopySnapshot implements fabric.Snapshots.
func (s *Store) CopySnapshot(ctx context.Context, ref string, to fabric.Backend, by fabric.Author, progress fabric.Progress) (fabric.Copied, error) {
	receiver, err := peerOf(to)
	if err != nil {
		return fabric.Copied{}, err
	}
	t := &transfer{ctx: ctx, to: receiver, progress: func(fabric.Copied) {}}
	send := func(c conn) error {
		found, err := c.findSnapshot("", ref)
		if err != nil {
			return err
		}
		t.from, t.batch, t.queued, t.sent.Digest = c, nil, map[merkle.Hash]bool{}, found.Digest
		if root := c.graph().Root(merkle.Hash(found.Digest)); progress != nil {
			// That is about the number of its objects.
			total := 1 + root.Size()
			t.progress = func(sent fabric.Copied) { progress(min(sent.Objects, total), total, sent.Bytes) }
		}
		if err := t.send([]merkle.Hash{merkle.Hash(found.Digest)}); err != nil {
			return err
		}
		return t.flush(func(c conn) error { return c.receive(found, ref, by) })
	}
	for range 4 {
		if err = s.readLong(ctx, send); !errors.Is(err, errCollected) {
			break
		}
	}
	return t.sent, err
}

// receive moves the tag that the ref is. It adds the snapshot's other tags only where they are new.
func (c conn) receive(s fabric.Snapshot, ref string, by fabric.Author) error {
	tags := s.Tags
	if slices.Contains(tags, ref) {
		tags = []string{ref}
	}
	s.Automatic = false
	s, err := c.register(s)
	return applyAll(err, tags, func(tag string) error {
		if moves, err := c.moves(tag); err != nil || tag != ref && len(moves) > 0 {
			return err
		}
		if err := c.moveTag(tag, s, by); tag == ref || !errors.Is(err, fabric.ErrExists) {
			return err
		}
		return nil
	})
}

func (t *transfer) send(hashes []merkle.Hash) error {
	if len(hashes) == 0 {
		return nil
	}
	var states map[merkle.Hash]objectState
	err := t.to.read(t.ctx, func(c conn) (err error) {
		states, err = c.states(hashes)
		return err
	})
	return applyAll(err, hashes, func(hash merkle.Hash) error {
		if states[hash] == whole || t.queued[hash] {
			return nil
		}
		o, err := readObject(t.from, hash)
		if err = cmp.Or(err, t.send(o.Children)); err != nil {
			return err
		}
		t.batch, t.queued[hash], t.bytes = append(t.batch, o), true, t.bytes+int64(len(o.Data))
		for _, chunk := range o.Chunks {
			t.bytes += chunk.Size
		}
		if len(t.batch) < stageItems && t.bytes < stageBytes {
			return nil
		}
		return t.flush(nil)
	})
}

func (t *transfer) flush(then func(conn) error) error {
	sent, err := t.to.stage(t.ctx, staging{objects: t.batch, heals: true}, t.from, then)
	if err != nil {
		return err
	}
	t.sent.Objects, t.sent.Chunks, t.sent.Bytes = t.sent.Objects+sent.Objects, t.sent.Chunks+sent.Chunks, t.sent.Bytes+sent.Bytes
	t.batch, t.queued, t.bytes = nil, map[merkle.Hash]bool{}, 0
	t.progress(t.sent)
	return nil
}
