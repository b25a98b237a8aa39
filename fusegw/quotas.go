package fusegw

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

func quotasOf(backend fabric.Backend) (fabric.Quotas, error) {
	if quotas, ok := backend.(fabric.Quotas); ok {
		return quotas, nil
	} else if _, isServer := backend.(*commonfabric.Backend); isServer {
		return nil, fmt.Errorf("%w: a Common Fabric server has no quotas", messages.ErrUnsupported)
	}
	return nil, fmt.Errorf("%w: this store has no quotas", messages.ErrUnsupported)
}

// checkChange refuses a change to a space by a client that may not make one.
func (c *Client) checkChange(space string) error {
	switch {
	case !c.opts.reaches(space):
		return fmt.Errorf("space %s %w among those in reach", space, fabric.ErrNotFound)
	case c.opts.ReadOnly:
		return messages.ErrReadOnly
	}
	return layout.CheckName(space)
}

func (c *Client) quotasFor(space, layer string) (fabric.Quotas, error) {
	quotas, err := quotasOf(routed.StoreOf(c.store.Backend, space))
	return quotas, cmp.Or(err, c.checkChange(space), checkLayerName(layer))
}

// SetQuota gives a space new limits or, if it or the client names a scratch layer, what that adds to the space.
// Neither need exist yet. It returns the quota with its usage.
func (c *Client) SetQuota(ctx context.Context, q fabric.Quota) (fabric.Quota, error) {
	q.Layer = cmp.Or(q.Layer, c.opts.Scratch)
	quotas, err := c.quotasFor(q.Space, q.Layer)
	if err != nil {
		return q, err
	}
	return quotas.SetQuota(ctx, q)
}

// RemoveQuota removes what SetQuota has set.
func (c *Client) RemoveQuota(ctx context.Context, space, layer string) error {
	quotas, err := c.quotasFor(space, layer)
	if err != nil {
		return err
	}
	return quotas.RemoveQuota(ctx, space, cmp.Or(layer, c.opts.Scratch))
}

// Quotas lists those of some spaces or, given none, of all, with their layers'. A client in a scratch layer has only that one's.
func (c *Client) Quotas(ctx context.Context, spaces ...string) ([]fabric.Quota, error) {
	if _, err := quotasOf(routed.Shards(c.store.Backend)[0]); err != nil {
		return nil, err
	}
	all, err := c.store.quotas(ctx, spaces)
	return slices.DeleteFunc(all, func(q fabric.Quota) bool { return !c.opts.reaches(q.Space) }), err
}

func (s store) quotas(ctx context.Context, spaces []string) ([]fabric.Quota, error) {
	all := []fabric.Quota{}
	for i, shard := range routed.Shards(s.Backend) {
		if quotas, ok := shard.(fabric.Quotas); ok {
			found, err := quotas.Quotas(ctx, spaces...)
			if err != nil {
				return nil, err
			}
			all = append(all, slices.DeleteFunc(found, func(q fabric.Quota) bool { return routed.ShardOf(s.Backend, q.Space) != i })...)
		}
	}
	slices.SortStableFunc(all, func(a, b fabric.Quota) int { return cmp.Compare(a.Space, b.Space) })
	return all, nil
}

// room measures the store's disk, where that is local, and the quotas that bind a mount of some spaces, or of all.
func (s store) room(ctx context.Context, spaces []string) (messages.Room, error) {
	room := messages.Room{Disk: messages.UnknownCapacity(), Quotas: map[string]fabric.Quota{}}
	if disk := (unix.Statfs_t{}); path.IsAbs(s.location) && s.hasLocalContent() && unix.Statfs(s.location, &disk) == nil {
		room.Disk = messages.Capacity{Total: disk.Blocks * uint64(disk.Bsize), Free: disk.Bavail * uint64(disk.Bsize)}
	}
	quotas, err := s.quotas(ctx, spaces)
	for _, q := range quotas {
		if q.Layer == s.layer.Name {
			room.Quotas[q.Space] = q
		}
	}
	if len(room.Quotas) > 0 && len(spaces) == 0 {
		var all []fabric.Space
		all, err = s.Spaces(ctx)
		for _, space := range all {
			spaces = append(spaces, space.Name)
		}
	}
	room.Covers = !slices.ContainsFunc(spaces, func(space string) bool { return room.Quotas[space].Space == "" })
	return room, err
}
