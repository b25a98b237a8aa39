package sqlstore

import (
	"context"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// Positions are given out before their commits, which may end in another order
// or not at all. The feed therefore stops at a gap. One that lasts is filled with
// a hidden change: if its owner commits after all, it finds its position taken
// and starts again. So no commit is ever skipped, and none holds the feed up long.

const (
	// A batch of the feed ends with the commit that passes either limit.
	batchChanges = 512
	batchBytes   = 8 << 20
	gapTimeout   = 250 * time.Millisecond
)

const (
	changeColumns = "seq, op, time, kind, space, piece, name, previous, layer, last, patches, note"
	// A position below the floor becomes NULL, which is refused: the hidden change
	// that filled it may be gone.
	insertChange = "INSERT INTO changes VALUES ((SELECT CAST(?1 AS BIGINT) FROM feed WHERE floor < ?1), ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)"
)

// logged is a change with the other columns of its row.
type logged struct {
	fabric.Change
	layer LayerID
	// last is the position of the last change of its commit.
	last fabric.Seq
	size int
}

// unreadableChange tells damage to a row from a failure of the database.
type unreadableChange struct{ error }

func (e unreadableChange) Unwrap() error { return e.error }

func (c conn) logged(query string, args ...any) (found []logged, err error) {
	err = c.Each(func(row Row) (err error) {
		var (
			l                  logged
			op, patches, noted []byte
			at                 int64
		)
		if err := row.Scan(&l.Seq, &op, &at, &l.Kind, &l.Space, &l.Piece, &l.Name, &l.Previous, &l.layer, &l.last, &patches, &noted); err != nil {
			return err
		}
		copy(l.Op[:], op)
		l.By, _, _ = cutAuthor(noted)
		l.Time, l.size = time.Unix(0, at), len(patches)
		switch l.Kind {
		case fabric.CellChanged:
			l.Cell, l.Name = fabric.CellName(l.Name), ""
			l.Patches, err = fabric.UnmarshalPatches(patches)
		case fabric.FilesChanged:
			l.Files, err = filetree.UnmarshalChange(patches)
		default:
		}
		if found = append(found, l); err != nil {
			return unreadableChange{err}
		}
		return nil
	}, query, args...)
	return found, err
}

func (c conn) feedBounds() (floor, head fabric.Seq, err error) {
	err = c.one(func(row Row) error { return row.Scan(&floor, &head) }, "SELECT floor, (SELECT coalesce(max(seq), 0) FROM changes) FROM feed")
	return floor, head, err
}

// Fill gives a hidden change each of the positions that has none.
func Fill(c Conn, positions []fabric.Seq) error {
	return applyAll(nil, positions, func(seq fabric.Seq) error {
		return c.Run(`INSERT INTO changes SELECT ?1, ?2, 0, ?3, '', '', '', 0, 0, ?1, NULL, NULL FROM feed WHERE floor < ?1 ON CONFLICT DO NOTHING`,
			int64(seq), make([]byte, len(fabric.OpID{})), string(fabric.Hidden))
	})
}

// gaps returns the positions between two that have no change.
func (c conn) gaps(after, through fabric.Seq) (missing []fabric.Seq, err error) {
	err = c.Each(func(row Row) error {
		var before, seq fabric.Seq
		err := row.Scan(&before, &seq)
		for before++; before < seq; before++ {
			missing = append(missing, before)
		}
		return err
	}, `SELECT before, seq FROM (SELECT seq, coalesce(lag(seq) OVER (ORDER BY seq), ?1) AS before FROM changes WHERE seq > ?1 AND seq <= ?2) AS c
		WHERE seq > before + 1`, int64(after), int64(through))
	return missing, err
}

func (s *Store) fillGaps(ctx context.Context, after, through fabric.Seq) error {
	return s.write(ctx, func(c conn) error {
		missing, err := c.gaps(after, through)
		if err != nil {
			return err
		}
		return Fill(c, missing)
	})
}

// Head implements fabric.Backend. It waits for the commits that have an earlier
// position, since a reader that starts from here would miss them.
func (s *Store) Head(ctx context.Context) (head fabric.Seq, err error) {
	var floor fabric.Seq
	err = s.read(ctx, func(c conn) (err error) {
		floor, head, err = c.feedBounds()
		return err
	})
	if err == nil && s.sharesFeed() {
		s.want(head) // a caller may wait for the feed to get there
	}
	for start := time.Now(); err == nil && s.engine.Concurrent(); {
		var missing []fabric.Seq
		if err = s.read(ctx, func(c conn) (err error) {
			missing, err = c.gaps(floor, head)
			return err
		}); len(missing) == 0 {
			break
		}
		if floor = missing[0] - 1; time.Since(start) >= gapTimeout {
			return head, s.fillGaps(ctx, floor, head)
		}
		time.Sleep(time.Millisecond + time.Since(start)/2)
	}
	return head, err
}

// cachedHead saves a reader that has just reached the head a query that would find nothing.
type cachedHead struct {
	head    fabric.Seq
	changed <-chan struct{}
	until   time.Time
}

// Changes implements fabric.Backend.
func (s *Store) Changes(ctx context.Context, after fabric.Seq) (changes []fabric.Change, err error) {
	if s.sharesFeed() {
		if changes, served, err := s.feed.follow(ctx, s, after); served {
			return changes, err
		}
	}
	batch, err := s.awaitChanges(ctx, after)
	for _, l := range batch {
		changes = append(changes, l.Change)
	}
	return changes, err
}

func (s *Store) awaitChanges(ctx context.Context, after fabric.Seq) (changes []logged, err error) {
	// Gaps up to stuckHead have lasted since stuckSince.
	var (
		head, stuckHead fabric.Seq
		stuckSince      time.Time
	)
	demanded, raised := s.wanted.next()
	if q := s.cachedHead.Load(); q != nil && q.head == after && demanded <= after && time.Now().Before(q.until) {
		select {
		case <-raised:
		case <-time.After(time.Until(q.until)):
		case <-q.changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	for {
		changed, poll := s.engine.Changed()
		demanded, raised = s.wanted.next()
		err = s.read(ctx, func(c conn) (err error) {
			changes, head, err = c.changesAfter(s.layer, after)
			return err
		})
		switch {
		case err != nil:
			return nil, err
		case len(changes) > 0:
			s.cachedHead.Store(&cachedHead{head, changed, time.Now().Add(poll)})
			return changes, nil
		case head == after:
		case stuckHead == 0:
			stuckHead, stuckSince, poll = head, time.Now(), min(poll, gapTimeout)
		case time.Since(stuckSince) < gapTimeout:
			poll = min(poll, gapTimeout-time.Since(stuckSince))
		default:
			if err := s.fillGaps(ctx, after, stuckHead); err != nil {
				return nil, err
			}
			stuckHead, poll = 0, 0
		}
		if head > after && demanded > after {
			poll = min(poll, time.Millisecond+time.Since(stuckSince)/2) // someone waits for the commit in the gap
		}
		select {
		case <-raised:
		case <-time.After(poll):
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// changesAfter returns only whole commits, and none from beyond a gap.
func (c conn) changesAfter(layer LayerID, after fabric.Seq) (changes []logged, head fabric.Seq, err error) {
	floor, head, err := c.feedBounds()
	if err != nil || after == head {
		return nil, head, err
	} else if after < floor || after > head {
		return nil, head, fabric.ErrCompacted
	}
	// Needed is how far the commits seen so far reach, and whole the number of changes in those that are complete.
	position, needed, whole, bytes := after, after, 0, 0
	for position < head && (whole == 0 || whole < batchChanges && bytes < batchBytes) {
		page, err := c.logged("SELECT "+changeColumns+" FROM changes WHERE seq > ? ORDER BY seq LIMIT 64", int64(position))
		if err != nil {
			return nil, head, err
		}
		for _, l := range page {
			position++
			if l.Seq != position {
				return changes[:whole], head, nil
			}
			if shown, err := c.shows(layer, l.layer, l.Change); err != nil {
				return nil, head, err
			} else if !shown {
				l.Change = fabric.Change{Kind: fabric.Hidden, Seq: l.Seq, Op: l.Op}
			}
			if changes, bytes, needed = append(changes, l), bytes+l.size, max(needed, l.last); position >= needed {
				whole = len(changes)
			}
		}
	}
	return changes[:whole], head, nil
}
