package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// receiptLifetime is how long after an operation began its outcome can be asked for.
const receiptLifetime = 24 * time.Hour

// Settle implements fabric.Receipts. It writes even if the receipt is there: a
// commit that was cut off may not have reached a standby, and this waits for that.
func (s *Store) Settle(ctx context.Context, id fabric.OpID) (receipt fabric.Receipt, err error) {
	err = s.write(ctx, func(c conn) error {
		var seq sql.Null[int64]
		err := c.one(func(row Row) error { return row.Scan(&seq) },
			"INSERT INTO receipts VALUES (?, NULL) ON CONFLICT (op) DO UPDATE SET seq = receipts.seq RETURNING seq", id[:])
		if receipt = (fabric.Receipt{Committed: seq.Valid, Seq: fabric.Seq(seq.V)}); err == nil && !seq.Valid && time.Since(id.Time()) > receiptLifetime {
			return fmt.Errorf("the receipt of operation %s has expired: %w", id, fabric.ErrCompacted)
		}
		return err
	})
	return receipt, err
}
