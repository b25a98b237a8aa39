package sqlstore

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// checkFeed wants every change that a mount may ask for, and no position in use that is still to be given out.
func (s *scan) checkFeed() (err error) {
	var floor, used fabric.Seq
	floor, s.head, err = s.feedBounds()
	if err == nil {
		used, err = s.highestPosition()
	}
	if err != nil {
		return err
	} else if used > s.head {
		s.report(restartFeed(fmt.Sprintf("the feed ends at %d, but position %d is in use", s.head, used)))
		return nil
	}
	for position := floor; position < s.head; {
		var problem string
		if err := s.Each(func(row Row) error {
			var (
				seq     fabric.Seq
				kind    fabric.ChangeKind
				patches []byte
			)
			err := row.Scan(&seq, &kind, &patches)
			// Where transactions overlap, a gap is a commit that is still under way.
			if seq != position+1 && !s.engine.Concurrent() {
				problem = fmt.Sprintf("the feed lacks change %d", position+1)
			} else if !readable(kind, patches) {
				problem = fmt.Sprintf("change %d of the feed cannot be read", seq)
			}
			position = seq
			return cmp.Or(err, s.ctx.Err())
		}, "SELECT seq, kind, patches FROM changes WHERE seq > ? ORDER BY seq LIMIT 1024", int64(position)); err != nil {
			return err
		}
		if problem != "" {
			s.report(restartFeed(problem))
			return nil
		}
	}
	return nil
}

func readable(kind fabric.ChangeKind, patches []byte) bool {
	var err error
	switch kind {
	case fabric.CellChanged:
		_, err = fabric.UnmarshalPatches(patches)
	case fabric.FilesChanged:
		_, err = filetree.UnmarshalChange(patches)
	case fabric.SpaceCreated, fabric.SpaceRemoved, fabric.PieceCreated, fabric.PieceChanged, fabric.PieceDeleted, fabric.Hidden:
	default:
		return false
	}
	return err == nil
}

// highestPosition leaves out an import in progress, whose cells may be one ahead.
func (c conn) highestPosition() (used fabric.Seq, err error) {
	err = c.one(func(row Row) error { return row.Scan(&used) }, `SELECT coalesce(max(seq), 0) FROM (SELECT max(seq) AS seq FROM receipts
		UNION ALL SELECT max(version) FROM cells WHERE layer = 0 OR version > 1 UNION ALL SELECT floor FROM feed) AS used`)
	return used, err
}

func restartFeed(problem string) Finding {
	return Finding{Damage: fabric.Damage{Problem: problem, Repair: "start the feed afresh; mounts drop their caches"}, Mend: func(c Conn) error {
		return conn{Conn: c}.restartFeed()
	}}
}

// restartFeed puts the floor past all positions in use, so that every reader starts afresh.
func (c conn) restartFeed() error {
	_, head, err := c.feedBounds()
	used, failure := c.highestPosition()
	if err = errors.Join(err, failure); err != nil {
		return err
	}
	head = max(head, used) + 1
	c.Notify()
	return errors.Join(c.Run("UPDATE feed SET floor = ?", int64(head-1)), Fill(c, []fabric.Seq{head}), c.Run("UPDATE feed SET floor = ?", int64(head)), c.SkipTo(head))
}
