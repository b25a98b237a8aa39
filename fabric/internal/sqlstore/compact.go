package sqlstore

import (
	"cmp"
	"database/sql"
	"encoding/binary"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// keepBytes bounds the feed, whatever the number of its changes.
const keepBytes = 128 << 20

// Compact cuts the feed down to its newest changes, and drops the receipts that
// have expired. A reader further behind starts afresh.
func Compact(in Conn, keepChanges int) error {
	c := conn{Conn: in}
	oldFloor, head, err := c.feedBounds()
	if err != nil {
		return err
	}
	floor, changes, bytes := oldFloor, 0, 0
	err = c.Each(func(row Row) error {
		var (
			seq  fabric.Seq
			size int
		)
		err := row.Scan(&seq, &size)
		// The newest change always stays, so that its position is never used again.
		if changes, bytes = changes+1, bytes+size; seq < head && (changes > keepChanges || bytes > keepBytes) {
			floor = max(floor, seq)
		}
		return err
	}, "SELECT seq, coalesce(length(patches), 0) + coalesce(length(note), 0) FROM changes WHERE seq > ? ORDER BY seq DESC LIMIT "+strconv.Itoa(keepChanges+1), int64(oldFloor))
	if err == nil && floor > oldFloor {
		err = c.raiseFloor(oldFloor, floor)
	}
	if err != nil {
		return err
	}
	// An operation ID starts with its time, as 48 bits of milliseconds. The hour is for clocks that differ.
	expired := binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(-receiptLifetime-time.Hour).UnixMilli()))[2:]
	return c.Run("DELETE FROM receipts WHERE op < ?", expired)
}

func (c conn) raiseFloor(old, floor fabric.Seq) error {
	// The floor must not pass a commit that is still to come.
	missing, err := c.gaps(old, floor)
	if err == nil {
		err = errors.Join(Fill(c, missing), c.Run("UPDATE feed SET floor = ?", int64(floor)))
	}
	if err = cmp.Or(err, c.archive(old, floor), c.extendBacklogs(old, floor)); err != nil {
		return err
	}
	// A change that its cell's snapshot does not include yet is still that cell's
	// data. A hidden change that fills a gap stays one round longer, for a writer
	// that has read the old floor.
	return c.Run(`DELETE FROM changes WHERE seq <= ?1 AND (kind != ?2 OR seq <= ?3) AND (kind != ?4 OR NOT EXISTS (
		SELECT 1 FROM cells WHERE cells.layer = changes.layer AND cells.piece = changes.piece AND cells.name = changes.name
		AND snapshot_seq < changes.seq))`,
		int64(floor), string(fabric.Hidden), int64(old), string(fabric.CellChanged))
}

// NextExpiry returns when the first orphan may go, and false if there is none.
func NextExpiry(c Conn) (time.Time, bool, error) {
	var until sql.Null[int64]
	err := c.Each(func(row Row) error { return row.Scan(&until) }, "SELECT min(until) FROM orphans")
	return time.Unix(0, until.V), until.Valid, err
}

// ReapOrphans removes about budget records of files that have expired, and
// reports whether there may be more.
func ReapOrphans(in Conn, now time.Time, budget int) (more bool, err error) {
	for c, locked := (conn{Conn: in}), ""; budget > 0; {
		var (
			layer LayerID
			space string
			ino   fabric.Ino
		)
		err := c.Each(func(row Row) error { return row.Scan(&layer, &space, &ino) },
			"SELECT layer, space, ino FROM orphans WHERE until <= ? ORDER BY until LIMIT 1", now.UnixNano())
		if err != nil || ino == 0 {
			return false, err
		}
		if space != locked { // and then asked again, since its lease may just have been renewed
			c.Lock(filesLock(space))
			locked = space
			continue
		}
		used, err := c.reap(part{layer, space}, ino, budget)
		budget -= used
		if err != nil {
			return false, err
		}
	}
	return true, nil
}

// reap frees the room of a file whose mount has died with it open.
func (c conn) reap(in part, ino fabric.Ino, budget int) (int, error) {
	tree := c.tree(in.layer, in.space)
	used, err := tree.Reap(ino, budget)
	if err != nil || tree.Growth() == (fabric.Usage{}) {
		return used, err
	}
	m, err := c.meterOf(in)
	m.growth = tree.Growth()
	return used, cmp.Or(err, c.charge(m, fabric.MaxQuota))
}

// AbandonedLayers returns those that imports and mounts have left behind.
func AbandonedLayers(in Conn) (abandoned []LayerID, err error) {
	layers, err := conn{Conn: in}.selectLayers("WHERE name >= ? AND name < ?", hiddenPrefix, "/")
	for _, l := range layers {
		if !l.InUse && (!strings.HasPrefix(l.Name, fabric.TemporaryLayer) || time.Since(l.Modified) > temporaryLifetime) {
			abandoned = append(abandoned, l.id)
		}
	}
	return abandoned, err
}

// DropAbandonedLayers removes them.
func DropAbandonedLayers(in Conn) error {
	abandoned, err := AbandonedLayers(in)
	return applyAll(err, abandoned, conn{Conn: in}.dropLayer)
}
