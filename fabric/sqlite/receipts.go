package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// receiptLifetime is how long after an operation began its outcome can be asked for.
const receiptLifetime = 24 * time.Hour

// Settle implements fabric.Receipts.
func (s *Store) Settle(ctx context.Context, id fabric.OpID) (receipt fabric.Receipt, err error) {
	err = s.write(ctx, func(w *writer) error {
		var seq sql.Null[fabric.Seq]
		err := w.conn.one(func(rows *sql.Rows) error { return rows.Scan(&seq) }, "SELECT seq FROM receipts WHERE op = ?", id[:])
		switch {
		case !errors.Is(err, fabric.ErrNotFound):
			receipt = fabric.Receipt{Committed: seq.Valid, Seq: seq.V}
			return err
		case time.Since(id.Time()) > receiptLifetime:
			return fmt.Errorf("the receipt of operation %s has expired: %w", id, fabric.ErrCompacted)
		}
		return w.conn.run("INSERT INTO receipts VALUES (?, NULL)", id[:])
	})
	return receipt, err
}
