package sqlite

import (
	"database/sql"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// compactEvery is the weight of changes between two compactions.
	compactEvery = 4 << 20
	// The feed keeps its newest changes, up to both limits. A reader further
	// behind starts afresh.
	keepChanges = 8192
	keepBytes   = 128 << 20
)

// compactIfDue compacts by chance, in proportion to what was logged, so that
// processes that each make one commit do their share too.
func (w *writer) compactIfDue() {
	due := rand.N(compactEvery) < w.unswept
	w.unswept = 0
	if !due || w.conn.beginWrite() != nil {
		return
	}
	// A failure costs only disk space until the next attempt.
	if w.conn.compact() != nil || w.conn.commit() != nil {
		w.conn.rollback()
	}
}

func (c *conn) compact() error {
	oldFloor, head, err := c.feedBounds()
	if err != nil {
		return err
	}
	floor, changes, bytes := oldFloor, 0, 0
	err = c.each(func(rows *sql.Rows) error {
		var (
			seq  fabric.Seq
			size int
		)
		if err := rows.Scan(&seq, &size); err != nil {
			return err
		}
		// The newest change always stays, so that its position is never used again.
		if changes, bytes = changes+1, bytes+size; seq < head && (changes > keepChanges || bytes > keepBytes) {
			floor = seq
			return errEnough
		}
		return nil
	}, "SELECT seq, ifnull(length(patches), 0) FROM changes WHERE seq > ? ORDER BY seq DESC", int64(oldFloor))
	if err != nil {
		return err
	}
	if err := c.run("UPDATE feed SET floor = ?", int64(floor)); err != nil {
		return err
	}
	// A change that its cell's snapshot does not include yet is still that cell's data.
	err = c.run(`DELETE FROM changes WHERE seq <= ? AND (kind != ? OR NOT EXISTS (
		SELECT 1 FROM cells WHERE cells.layer = changes.layer AND cells.piece = changes.piece AND cells.name = changes.name
		AND snapshot_seq < changes.seq))`,
		int64(floor), string(fabric.CellChanged))
	if err != nil {
		return err
	}
	// An operation ID starts with its time, as 48 bits of milliseconds.
	expired := binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(-receiptLifetime).UnixMilli()))[2:]
	return c.run("DELETE FROM receipts WHERE op < ?", expired)
}
