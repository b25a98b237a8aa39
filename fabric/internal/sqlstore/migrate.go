package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// olderGateway is the refusal of a migration.
type olderGateway struct {
	id, host, mount string
	until           int64
}

func (g olderGateway) Error() string {
	return fmt.Sprintf("it has an older schema, and an older fabricfs has it mounted at %s on %s; unmount all such, and this one migrates it", g.mount, g.host)
}

func (olderGateway) Unwrap() error { return fabric.ErrInUse }

// WithoutGateways runs a migration, which calls check in its transaction. That fails while
// the store has a gateway, since an older one must not work on the new schema. One whose
// heartbeats have stopped is waited out.
func WithoutGateways(ctx context.Context, migrate func(check func(Conn) error) error) error {
	check := func(c Conn) error {
		now, err := c.Now()
		if err != nil {
			return err
		}
		return c.Each(func(row Row) error {
			var g olderGateway
			return cmp.Or(row.Scan(&g.id, &g.host, &g.mount, &g.until), error(&g))
		}, "SELECT id, host, mount, until FROM gateways WHERE until > ? ORDER BY until DESC LIMIT 1", now.UnixNano())
	}
	for until := int64(0); ; {
		err := migrate(check)
		g, isMounted := errors.AsType[*olderGateway](err)
		if !isMounted || until != 0 && g.until > until {
			return err
		}
		until = g.until
		select {
		case <-ctx.Done():
			return err
		case <-time.After(100 * time.Millisecond):
		}
	}
}
