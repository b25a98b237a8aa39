package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/workspace"
)

// layerUse is what a caller wants of a layer that may have a workspace.
type layerUse int

const (
	// reading sees all that this host has, and leaves the workspace.
	reading layerUse = iota
	// viewing is for a read-only mount, whose files must not be replaced under it.
	viewing
	// changing needs the workspace ended. One on another host is given up.
	changing
	// discarding is changing without a checkpoint.
	discarding
)

// A workspace whose mount is gone may take a while to end.
const (
	endingWait  = time.Minute
	endingPause = 20 * time.Millisecond
)

func (s store) findLayer(ctx context.Context, name string) (fabric.Layer, error) {
	layers, err := s.layers()
	if err != nil {
		return fabric.Layer{}, err
	}
	all, err := layers.Layers(ctx)
	if i := slices.IndexFunc(all, func(l fabric.Layer) bool { return l.Name == name }); i >= 0 {
		return all[i], nil
	}
	return fabric.Layer{}, err
}

// settleWorkspace comes before any use of a layer but its workspace's own. The layer need not exist.
func (s store) settleWorkspace(ctx context.Context, opts settings, name string, use layerUse) error {
	workspaces, ok := s.Backend.(fabric.Workspaces)
	for start := time.Now(); ok; time.Sleep(endingPause) {
		layer, err := s.findLayer(ctx, name)
		if err != nil || layer.Workspace == nil {
			return err
		}
		w := localWorkspace{*layer.Workspace, workspaces, name, fabric.Author{}, s.location}
		dir, isHere := workspace.Find(w.Dir, w.ID)
		if !isHere {
			return settleElsewhere(ctx, opts, w, layer, use)
		}
		lock, err := dir.TryLock()
		switch {
		case lock != nil:
			return errors.Join(settleAbandoned(ctx, w, use), lock.Close())
		case err == nil && use == reading:
			_, err = w.checkpoint(ctx)
			if !errors.Is(err, fabric.ErrNotFound) && !errors.Is(err, os.ErrNotExist) || ctx.Err() != nil || time.Since(start) > endingWait { // else it has just ended
				return errUnseen(w, err)
			}
		case layer.InUse && err == nil || time.Since(start) > endingWait:
			return cmp.Or(err, fmt.Errorf("scratch layer %s %w as a workspace", name, fabric.ErrInUse))
		}
	}
	return nil
}

func errUnseen(w localWorkspace, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, fabric.ErrQuota) { // it cannot be mounted until they fit
		err = fmt.Errorf("%w. Its new files are in %s, and can be removed there", err, filepath.Join(w.Dir, "*", "upper"))
	}
	return fmt.Errorf("the workspace of scratch layer %s has changes in %s that cannot be checkpointed: %w", w.layer, w.Dir, err)
}

// settleAbandoned is for one that a crash has left.
func settleAbandoned(ctx context.Context, w localWorkspace, use layerUse) error {
	if use == discarding {
		if err := w.store.DetachWorkspace(ctx, w.layer, w.ID); err != nil {
			return err
		}
		return w.remove()
	}
	switch err := w.end(ctx); {
	case !errors.Is(err, errStillWritten):
		return errUnseen(w, err)
	case use != reading:
		return fmt.Errorf("scratch layer %s %w: %w", w.layer, fabric.ErrInUse, err)
	}
	return nil
}

func settleElsewhere(ctx context.Context, opts settings, w localWorkspace, layer fabric.Layer, use layerUse) error {
	where := fmt.Sprintf("%s on %s, of user %d", w.Dir, w.Host, w.UID)
	switch {
	case use == reading:
		return nil
	case layer.InUse:
		return fmt.Errorf("scratch layer %s %w as a workspace in %s", w.layer, fabric.ErrInUse, where)
	case use == viewing:
		return nil
	}
	opts.Warn(fmt.Sprintf("scratch layer %s is as of its last checkpoint, at %s or before; what its workspace in %s has had since is left out",
		w.layer, layer.Modified.Format(time.RFC3339), where))
	return w.store.DetachWorkspace(ctx, w.layer, w.ID)
}

// pruneWorkspaces deals with this store's directories that no layer has any more. One is removed only with force, unless it is empty.
func (c *Client) pruneWorkspaces(ctx context.Context, force bool, pruned *Pruned) error {
	parent, err := c.opts.workspaceDir()
	layers, lacking := c.store.layers()
	if err != nil || lacking != nil || c.store.location == "" {
		return nil //nolint:nilerr // there can be none
	}
	for _, dir := range workspace.List(parent) {
		lock, _ := dir.TryLock() // it may just have been removed
		if lock == nil {
			continue
		}
		all, err := layers.Layers(ctx)
		isAttached := slices.ContainsFunc(all, func(l fabric.Layer) bool { return l.Workspace != nil && l.Workspace.ID == dir.ID() })
		switch {
		case err != nil || isAttached || dir.Store() != c.store.location:
		case dir.HasChanges() && !force:
			pruned.KeptWorkspaces = append(pruned.KeptWorkspaces, string(dir))
		default:
			err, pruned.RemovedWorkspaces = dir.Remove(), append(pruned.RemovedWorkspaces, string(dir))
		}
		if err = errors.Join(err, lock.Close()); err != nil {
			return err
		}
	}
	return nil
}
