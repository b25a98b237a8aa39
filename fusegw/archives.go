package fusegw

import (
	"context"
	"fmt"
	"io"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

func (c *Client) archives(space string) (fabric.Archives, error) {
	archives, ok := routed.StoreOf(c.store.Backend, space).(fabric.Archives)
	switch {
	case !c.opts.reaches(space):
		return nil, fmt.Errorf("space %s %w among those in reach", space, fabric.ErrNotFound)
	case !ok:
		return nil, fmt.Errorf("%w: this store cannot export or import", messages.ErrUnsupported)
	}
	return archives, layout.CheckName(space)
}

// Export writes one state of a whole space, while others may go on writing to it. Progress may be nil.
func (c *Client) Export(ctx context.Context, space string, to io.Writer, progress fabric.Progress) error {
	archives, err := c.archives(space)
	if err != nil {
		return err
	}
	return archives.Export(ctx, space, to, progress)
}

// Import fills a space that is new or empty with what Export wrote: all of it at once, or none.
func (c *Client) Import(ctx context.Context, space string, from io.Reader, progress fabric.Progress) error {
	archives, err := c.archives(space)
	if err != nil {
		return err
	} else if c.opts.ReadOnly {
		return messages.ErrReadOnly
	}
	id := fabric.NewOpID()
	return c.settleCommit(ctx, id, archives.Import(fabric.WithAuthor(ctx, c.opts.By), space, id, from, progress))
}

// settleCommit returns the result of a commit that did not pass the coordinator.
func (c *Client) settleCommit(ctx context.Context, id fabric.OpID, err error) error {
	if err == nil || fabric.NothingApplied(err) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.opts.Deadlines.Probe)
	defer cancel()
	if receipts, ok := c.store.Backend.(fabric.Receipts); ok {
		if receipt, unsettled := receipts.Settle(ctx, id); unsettled == nil && receipt.Committed {
			return nil
		} else if unsettled == nil {
			return fmt.Errorf("nothing was changed: %w", err)
		}
	}
	return fmt.Errorf("either all was done or nothing; look at the store when it is back: %w", err)
}
