package fusegw

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

func (c *Client) volumes() (fabric.Volumes, error) {
	if volumes, ok := c.store.Backend.(fabric.Volumes); ok {
		return volumes, nil
	}
	return nil, fmt.Errorf("%w: volumes are kept in one SQLite or PostgreSQL store, without routes", messages.ErrUnsupported)
}

// Spaces lists those in reach, as the store has them now.
func (c *Client) Spaces(ctx context.Context) ([]fabric.Space, error) {
	all, err := c.store.Spaces(ctx)
	return slices.DeleteFunc(all, func(s fabric.Space) bool { return !c.opts.reaches(s.Name) }), err
}

// CreateVolume makes a space with its content and its quota, in one commit. It fails with fabric.ErrExists if there is one of that name.
func (c *Client) CreateVolume(ctx context.Context, v fabric.Volume) error {
	volumes, err := c.volumes()
	if err = cmp.Or(err, c.checkChange(v.Space)); err == nil && v.FromSnapshot != "" {
		_, err = c.FindSnapshot(ctx, v.FromSnapshot)
	} else if err == nil && v.FromSpace != "" {
		err = c.checkChange(v.FromSpace)
	}
	if err != nil {
		return err
	}
	id := fabric.NewOpID()
	return c.settleCommit(ctx, id, volumes.CreateVolume(ctx, v, id, c.opts.By))
}

// Volumes lists the spaces that CreateVolume has made or, if one is named, just that.
func (c *Client) Volumes(ctx context.Context, space string) ([]fabric.Volume, error) {
	volumes, err := c.volumes()
	if err != nil {
		return nil, err
	}
	all, err := volumes.Volumes(ctx, space)
	return slices.DeleteFunc(all, func(v fabric.Volume) bool { return !c.opts.reaches(v.Space) }), err
}

// RemoveVolume removes a space that CreateVolume has made, with all that it holds. Its snapshots stay.
func (c *Client) RemoveVolume(ctx context.Context, space string) error {
	volumes, err := c.volumes()
	if err = cmp.Or(err, c.checkChange(space)); err != nil {
		return err
	}
	id := fabric.NewOpID()
	return c.settleCommit(ctx, id, volumes.RemoveVolume(ctx, space, id, c.opts.By))
}
