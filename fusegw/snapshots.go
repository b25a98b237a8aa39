package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

func snapshotsOf(backend fabric.Backend) (fabric.Snapshots, error) {
	if snapshots, ok := backend.(fabric.Snapshots); ok {
		return snapshots, nil
	} else if _, isServer := backend.(*commonfabric.Backend); isServer {
		return nil, fmt.Errorf("%w: a Common Fabric server has no snapshots", messages.ErrUnsupported)
	}
	return nil, fmt.Errorf("%w: this store has no snapshots", messages.ErrUnsupported)
}

// snapshotsFor returns the store of a space, to change it.
func (c *Client) snapshotsFor(space string) (fabric.Snapshots, error) {
	snapshots, err := snapshotsOf(routed.StoreOf(c.store.Backend, space))
	return snapshots, cmp.Or(c.checkChange(space), err)
}

// inEachStore asks until one has what is wanted.
func (c *Client) inEachStore(ask func(fabric.Snapshots) error) (err error) {
	for _, shard := range routed.Shards(c.store.Backend) {
		snapshots, lacking := snapshotsOf(shard)
		if lacking != nil {
			return lacking
		}
		if err = ask(snapshots); !errors.Is(err, fabric.ErrNotFound) {
			break
		}
	}
	return err
}

// find returns a snapshot of a space in reach, and its store.
func (c *Client) find(ctx context.Context, ref string, changes bool) (found fabric.Snapshot, in fabric.Snapshots, err error) {
	err = c.inEachStore(func(snapshots fabric.Snapshots) (err error) {
		in = snapshots
		found, err = snapshots.FindSnapshot(ctx, "", ref)
		return err
	})
	if errors.Is(err, fabric.ErrNotFound) && c.store.remote != nil && !changes {
		remote, _ := snapshotsOf(c.store.remote) // SetRemote has taken it
		found, err = remote.FindSnapshot(ctx, "", ref)
	}
	switch {
	case err != nil:
	case !c.opts.reaches(found.Space):
		found, err = fabric.Snapshot{}, fmt.Errorf("snapshot %s %w in the spaces in reach", ref, fabric.ErrNotFound)
	case changes && c.opts.ReadOnly:
		err = messages.ErrReadOnly
	}
	return found, in, err
}

// SnapshotOptions may all be left out.
type SnapshotOptions struct {
	Tag, Message string
	// Layer names a scratch layer whose view is saved, in place of the client's own.
	Layer string
	// ChangesOnly saves just the layer's additions and removals.
	ChangesOnly bool
	// Progress hears of a large snapshot's files and pieces.
	Progress fabric.Progress
}

// CreateSnapshot saves a space, as the client's scratch layer shows it if there is one.
func (c *Client) CreateSnapshot(ctx context.Context, space string, opts SnapshotOptions) (_ fabric.Snapshot, err error) {
	snapshots, err := c.snapshotsFor(space)
	if err != nil {
		return fabric.Snapshot{}, err
	}
	if layers, hasLayers := snapshots.(fabric.Layers); opts.Layer != "" {
		if !hasLayers {
			return fabric.Snapshot{}, fmt.Errorf("%w: this store has no scratch layers", messages.ErrUnsupported)
		}
		if err := c.store.settleWorkspace(ctx, c.opts, opts.Layer, reading); err != nil {
			return fabric.Snapshot{}, err
		}
		view, _, failure := layers.OpenLayer(ctx, opts.Layer)
		if failure != nil {
			return fabric.Snapshot{}, failure
		}
		defer func() { err = errors.Join(err, view.Close()) }()
		if snapshots, err = snapshotsOf(view); err != nil {
			return fabric.Snapshot{}, err
		}
	} else if c.store.layer.Workspace != nil {
		if err := c.store.settleWorkspace(ctx, c.opts, c.store.layer.Name, reading); err != nil {
			return fabric.Snapshot{}, err
		}
	}
	return snapshots.CreateSnapshot(ctx, space, fabric.SnapshotOptions{
		Tag: opts.Tag, Message: opts.Message, ChangesOnly: opts.ChangesOnly, By: c.opts.By, Progress: opts.Progress,
	})
}

// Snapshots lists those of a space or, for the empty name, of all, newest first.
func (c *Client) Snapshots(ctx context.Context, space string) ([]fabric.Snapshot, error) {
	all := []fabric.Snapshot{}
	for _, shard := range routed.Shards(c.store.Backend) {
		snapshots, err := snapshotsOf(shard)
		if err != nil {
			return nil, err
		}
		found, err := snapshots.Snapshots(ctx, space)
		if err != nil {
			return nil, err
		}
		all = append(all, slices.DeleteFunc(found, func(s fabric.Snapshot) bool { return !c.opts.reaches(s.Space) })...)
	}
	if space != "" && len(all) == 0 {
		if _, err := c.Stat(ctx, layout.Escape(space)); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(all, func(a, b fabric.Snapshot) int { return b.Created.Compare(a.Created) })
	return all, nil
}

// FindSnapshot resolves a ref: a digest, a prefix of one, a tag, or TAG~N for what the tag named N moves ago.
func (c *Client) FindSnapshot(ctx context.Context, ref string) (fabric.Snapshot, error) {
	found, _, err := c.find(ctx, ref, false)
	return found, err
}

// MoveTag has a tag name a snapshot.
func (c *Client) MoveTag(ctx context.Context, ref, tag string) error {
	_, snapshots, err := c.find(ctx, ref, true)
	if err != nil {
		return err
	}
	return snapshots.MoveTag(ctx, ref, tag, c.opts.By)
}

// TagHistory returns a tag's moves, newest first.
func (c *Client) TagHistory(ctx context.Context, tag string) (moves []fabric.TagMove, err error) {
	err = c.inEachStore(func(snapshots fabric.Snapshots) (err error) {
		moves, err = snapshots.TagHistory(ctx, tag)
		return err
	})
	return slices.DeleteFunc(moves, func(m fabric.TagMove) bool { return !c.opts.reaches(m.Space) }), err
}

// RemoveSnapshot fails with fabric.ErrInUse if a layer or a mount stands on it. Given one of several
// tags of a snapshot, it removes only that tag, and reports that the snapshot is kept.
func (c *Client) RemoveSnapshot(ctx context.Context, ref string) (kept bool, err error) {
	_, snapshots, err := c.find(ctx, ref, true)
	if err != nil {
		return false, err
	}
	return snapshots.RemoveSnapshot(ctx, ref)
}

// DiffSnapshots compares two, or one with its space if to is empty. It also writes a unified diff to patch, unless that is nil.
func (c *Client) DiffSnapshots(ctx context.Context, from, to string, patch io.Writer) ([]fabric.LayerChange, error) {
	_, snapshots, err := c.find(ctx, from, false)
	if err == nil && to != "" {
		_, err = c.FindSnapshot(ctx, to)
	}
	if err != nil {
		return nil, err
	}
	changes, err := snapshots.DiffSnapshots(ctx, from, to, patch)
	return append([]fabric.LayerChange{}, changes...), err
}

// Restore makes a space, or some paths in it, equal to a snapshot, in one commit. It
// returns the snapshot that it has first made of the space, with which it can be undone.
func (c *Client) Restore(ctx context.Context, space, ref string, paths ...string) (fabric.Snapshot, error) {
	snapshots, err := c.snapshotsFor(space)
	if err == nil {
		_, err = c.FindSnapshot(ctx, ref)
	}
	if err != nil {
		return fabric.Snapshot{}, err
	}
	id := fabric.NewOpID()
	undo, err := snapshots.Restore(ctx, fabric.Restore{ID: id, Space: space, Ref: ref, Paths: paths, By: c.opts.By})
	return undo, c.settleCommit(ctx, id, err)
}

// Push copies a snapshot, with its tag, to another store. It sends only what that lacks. Progress may be nil.
func (c *Client) Push(ctx context.Context, ref, store string, progress fabric.Progress) (_ fabric.Copied, err error) {
	_, snapshots, err := c.find(ctx, ref, false)
	if err != nil {
		return fabric.Copied{}, err
	}
	other, err := openOther(ctx, store, c.opts, true)
	if err != nil {
		return fabric.Copied{}, err
	}
	defer func() { err = errors.Join(err, other.Close()) }()
	return snapshots.CopySnapshot(ctx, ref, other, c.opts.By, progress)
}

// Pull is Push in the other direction.
func (c *Client) Pull(ctx context.Context, ref, store string, progress fabric.Progress) (_ fabric.Copied, err error) {
	other, err := openOther(ctx, store, c.opts, false)
	if err != nil {
		return fabric.Copied{}, err
	}
	defer func() { err = errors.Join(err, other.Close()) }()
	snapshots, _ := snapshotsOf(other) // openOther opens no other kind
	found, err := snapshots.FindSnapshot(ctx, "", ref)
	if err == nil {
		_, err = c.snapshotsFor(found.Space)
	}
	if err != nil {
		return fabric.Copied{}, fmt.Errorf("pull from %s: %w", location.Redact(store), err)
	}
	return snapshots.CopySnapshot(ctx, ref, routed.StoreOf(c.store.Backend, found.Space), c.opts.By, progress)
}

// SetSchedule has the fleet's leader make snapshots of a space, and keep the newest few. One whose Every is zero ends that.
func (c *Client) SetSchedule(ctx context.Context, schedule fabric.Schedule) error {
	snapshots, err := c.snapshotsFor(schedule.Space)
	if err != nil {
		return err
	}
	return snapshots.SetSchedule(ctx, schedule)
}

// Schedules lists them.
func (c *Client) Schedules(ctx context.Context) ([]fabric.Schedule, error) {
	all := []fabric.Schedule{}
	for _, shard := range routed.Shards(c.store.Backend) {
		snapshots, err := snapshotsOf(shard)
		if err != nil {
			return nil, err
		}
		found, err := snapshots.Schedules(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, slices.DeleteFunc(found, func(s fabric.Schedule) bool { return !c.opts.reaches(s.Space) })...)
	}
	return all, nil
}
