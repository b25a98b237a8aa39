package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// MoveChunks implements fabric.Buckets. New content goes to the new place first, so what is left to move only shrinks.
func (s *Store) MoveChunks(ctx context.Context, move fabric.ChunkMove) (err error) {
	if err := checkKeep(move.Keep); err != nil {
		return err
	}
	s = s.baseView()
	var to bucketRow
	switch url, malformed := bucket.ParseURL(move.To); {
	case move.To == fabric.InStore && move.TakeOver:
		return fmt.Errorf("%w: only a bucket can be taken over", fabric.ErrInvalid)
	case move.To == fabric.InStore:
	case malformed != nil:
		return fmt.Errorf("%w: %w", fabric.ErrInvalid, malformed)
	default:
		if to, err = s.claim(ctx, url, move.TakeOver); err != nil {
			return err
		}
	}
	if err := s.write(ctx, func(c conn) error { return c.makeCurrent(to, move.Keep) }); err != nil {
		return err
	}
	m := s.newMover(ctx, to)
	if err := m.run(move.Progress); err != nil {
		return err
	} else if len(m.damaged) > 0 {
		return fmt.Errorf("the move has left %d of the chunks behind, which cannot be read: %w", len(m.damaged), fabric.ErrDamaged)
	}
	err = s.write(ctx, func(c conn) error {
		return c.Run("UPDATE buckets SET state = ? WHERE id = ? AND state = ?", int64(filled), to.id, int64(filling))
	})
	if err == nil && move.TakeOver {
		err = s.checkPresence(ctx, to)
	}
	if err != nil {
		return err
	} else if err := s.tidyBuckets(ctx, collection{onlyDraining: true}); err != nil {
		return fmt.Errorf("all content has moved, but the old bucket cannot be tidied: %w", err)
	}
	return nil
}

// checkPresence finds a copy of a bucket that is incomplete, or a backup that is older than the bucket's objects were kept.
func (s *Store) checkPresence(ctx context.Context, b bucketRow) error {
	absent, from := 0, packs.Name{}
	for after, more := "", true; more; more = after != "" {
		page, next, err := s.packs.List(ctx, b.url, after)
		if err != nil {
			return err
		}
		listed, to := map[packs.Name]bool{}, from
		for _, p := range page {
			listed[p.Name], to = true, p.Name
		}
		if after = next; after == "" {
			to = packs.Name(bytes.Repeat([]byte{0xff}, len(to)))
		}
		var needed []packs.Name
		if err := s.read(ctx, func(c conn) (err error) {
			needed, err = c.packsWhere("name > ? AND name <= ? AND bucket = ? AND live > 0", from[:], to[:], b.id)
			return err
		}); err != nil {
			return err
		}
		// Those of the new epoch may be newer than the listing.
		absent, from = absent+len(slices.DeleteFunc(needed, func(name packs.Name) bool { return listed[name] || name.Epoch() == b.epoch })), to
	}
	if absent > 0 {
		return fmt.Errorf("%s is now this store's, but lacks %d of the packs that it names; copy them there if another place has them, or else %w --repair", b.place(), absent, fabric.ErrDamaged)
	}
	return nil
}

// makeCurrent waits for the commits under way, so that all later ones see the new place.
func (c conn) makeCurrent(to bucketRow, keep *time.Duration) error {
	c.LockAll()
	old, err := c.bucket(isCurrent)
	if err = cmp.Or(err, c.Run("UPDATE buckets SET state = ? WHERE id != ?", int64(draining), to.id)); err == nil && keep != nil {
		err = c.Run("UPDATE buckets SET keep = ? WHERE id = ? OR ?", int64(*keep), to.id, to.id == "")
	}
	if err != nil || to.id == "" {
		return cmp.Or(err, c.Run("DELETE FROM loose_chunks"))
	} else if old.id == to.id {
		return nil
	} else if found, err := c.Affects("UPDATE buckets SET state = ? WHERE id = ?", int64(filling), to.id); !found {
		return cmp.Or(err, error(errReplaced))
	}
	return nil
}

func (m *mover) run(progress fabric.Progress) error {
	all, err := m.buckets(m.ctx)
	if err == nil && progress != nil {
		var total int64
		total, err = m.count()
		m.progress = func() { progress(min(m.moved.Chunks, total), total, m.moved.Bytes) }
	}
	err = applyAll(err, all, func(b bucketRow) error {
		if b.id == m.to.id {
			return nil
		}
		return m.drain(b)
	})
	if err != nil || m.to.id == "" {
		return err
	}
	// Files come first and snapshots next, each in order. The last pass finds what has moved about meanwhile.
	return runSteps(m.addFiles, m.addSnapshots, m.addRest, m.flush)
}

func (m *mover) count() (total int64, err error) {
	err = m.engine.ReadLong(m.ctx, func(in Conn) error {
		return conn{Conn: in}.one(func(row Row) error { return row.Scan(&total) }, fmt.Sprintf(`SELECT
			(SELECT count(*) FROM packed_chunks JOIN packs ON name = pack WHERE bucket != ?) + (SELECT count(*) FROM chunks WHERE ? AND %s > %d)`,
			in.LocalChunks().SizeColumn(), fabric.MaxUnpacked), m.to.id, m.to.id != "")
	})
	return total, err
}

func (m *mover) addFiles() error {
	var parts []part
	err := m.read(m.ctx, func(c conn) (err error) {
		parts, err = c.parts(fileParts)
		return err
	})
	return applyAll(err, parts, func(p part) error {
		for from, to := filetree.ExtentKeys(); ; {
			var page []filetree.Record
			err := m.read(m.ctx, func(c conn) (err error) {
				page, err = records{c, p.layer, p.space}.Scan(from, to, fsckPage)
				return err
			})
			if err = cmp.Or(err, m.addLocal(filetree.ChunksOf(page))); err != nil || len(page) < fsckPage {
				return err
			}
			from = slices.Concat(page[len(page)-1].Key, []byte{0})
		}
	})
}

func (m *mover) addSnapshots() error {
	const mostSeen = 1 << 18
	var (
		roots [][]byte
		found []filetree.Hash
		visit func(hash merkle.Hash) error
	)
	seen := map[merkle.Hash]bool{}
	visit = func(hash merkle.Hash) error {
		if seen[hash] {
			return nil
		} else if len(seen) == mostSeen {
			clear(seen)
		}
		seen[hash] = true
		var o merkle.Object
		err := m.engine.ReadOne(m.ctx, func(c Conn) (err error) {
			o, err = readObject(conn{Conn: c}, hash)
			return err
		})
		if errors.Is(err, fabric.ErrPartial) || errors.Is(err, fabric.ErrDamaged) {
			return nil
		}
		for _, chunk := range o.Chunks {
			found = append(found, chunk.Hash)
		}
		if err == nil && len(found) >= fsckPage {
			err, found = m.addLocal(found), nil
		}
		return applyAll(err, o.Children, visit)
	}
	err := m.read(m.ctx, func(c conn) (err error) {
		roots, err = Column[[]byte](c, heldRoots)
		return err
	})
	if err = applyAll(err, roots, func(root []byte) error { return visit(hashOf(root)) }); err != nil {
		return err
	}
	return m.addLocal(found)
}

func (m *mover) addRest() error {
	for after := []byte{}; ; {
		var page [][]byte
		err := m.read(m.ctx, func(c conn) (err error) {
			page, err = Column[[]byte](c, fmt.Sprintf("SELECT hash FROM chunks WHERE hash > ? AND %s > %d ORDER BY hash LIMIT %d", c.LocalChunks().SizeColumn(), fabric.MaxUnpacked, fsckPage), after)
			return err
		})
		if err = cmp.Or(err, m.addLocal(hashesIn(page))); err != nil || len(page) < fsckPage {
			return err
		}
		after = page[len(page)-1]
	}
}
