package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

func checkLayerName(name string) error {
	const longest, allowed = 64, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	if len(name) > longest || strings.Trim(name, allowed) != "" || strings.IndexAny(name, ".-") == 0 {
		return fmt.Errorf("%q cannot name a scratch layer; use up to %d letters, digits, dots, dashes and underscores, and no dot or dash first", name, longest)
	}
	return nil
}

func (s store) layers() (fabric.Layers, error) {
	layers, ok := s.Backend.(fabric.Layers)
	if _, routes := s.Backend.(routed.Backend); routes {
		return nil, fmt.Errorf("%w: a scratch layer lies in one store; keep to its spaces with --space, or name it alone with --store", messages.ErrUnsupported)
	} else if !ok {
		return nil, fmt.Errorf("%w: this store has no scratch layers", messages.ErrUnsupported)
	}
	return layers, nil
}

// enterLayer has the store show the layer that the options name. Every write to
// a layer is checked at least as strictly as it was created to be.
func (s *store) enterLayer(ctx context.Context, opts settings, name string, create bool) error {
	layers, err := s.layers()
	if err != nil {
		return err
	}
	var (
		view  fabric.Backend
		layer fabric.Layer
	)
	if create && (opts.Pin || opts.From != "") {
		view, layer, err = s.openFork(ctx, opts, name)
		create = false
	} else {
		view, layer, err = layers.OpenLayer(ctx, name)
	}
	for errors.Is(err, fabric.ErrNotFound) && create {
		if err = layers.CreateLayer(ctx, name, string(opts.CFC.Mode)); err == nil || errors.Is(err, fabric.ErrExists) {
			view, layer, err = layers.OpenLayer(ctx, name)
		}
	}
	if err != nil {
		return err
	}
	s.base, s.Backend, s.layer = s.Backend, view, layer
	if opts.mounts && !opts.ReadOnly && layer.Workspace != nil {
		return fmt.Errorf("scratch layer %s %w as a workspace on %s, and cannot be mounted beside that", name, fabric.ErrInUse, layer.Workspace.Host)
	} else if !opts.ReadOnly && opts.CFC.Mode.WeakerThan(cfc.Mode(layer.Policy)) {
		return fmt.Errorf("%w: scratch layer %s takes writes only through a mount with --cfc-mode %s", cfc.ErrNoIntent, layer.Name, layer.Policy)
	}
	return nil
}

// LayerInfo describes a scratch layer.
type LayerInfo struct {
	fabric.Layer
	Changes int `json:"changes"`
}

// Layers lists the scratch layers.
func (c *Client) Layers(ctx context.Context) ([]LayerInfo, error) {
	layers, err := c.store.layers()
	if err != nil {
		return nil, err
	}
	all, err := layers.Layers(ctx)
	infos := []LayerInfo{}
	for _, layer := range all {
		if layer.Workspace != nil && !layer.InUse && c.store.settleWorkspace(ctx, c.opts, layer.Name, reading) == nil {
			if now, err := c.store.findLayer(ctx, layer.Name); err == nil && now.Name != "" {
				layer = now
			}
		}
		// The changes of one whose snapshot is out of reach cannot be counted.
		if changes, err := layers.LayerChanges(ctx, layer.Name); err == nil || errors.Is(err, fabric.ErrPartial) {
			infos = append(infos, LayerInfo{layer, len(changes)})
		} else if !errors.Is(err, fabric.ErrNotFound) {
			return nil, err
		}
	}
	return infos, err
}

// LayerChanges returns what a scratch layer has changed, ordered by path.
func (c *Client) LayerChanges(ctx context.Context, name string) ([]fabric.LayerChange, error) {
	layers, err := c.store.layers()
	if err != nil {
		return nil, err
	}
	if err := c.store.settleWorkspace(ctx, c.opts, name, reading); err != nil {
		return nil, err
	}
	changes, err := layers.LayerChanges(ctx, name)
	return append([]fabric.LayerChange{}, changes...), err
}

// changeableLayers refuses a gateway whose access is restricted to part of what a layer may hold.
func (c *Client) changeableLayers() (fabric.Layers, error) {
	switch {
	case c.opts.ReadOnly:
		return nil, messages.ErrReadOnly
	case len(c.opts.Spaces) > 0:
		return nil, errors.New("a client that is limited to some spaces cannot end a scratch layer")
	}
	return c.store.layers()
}

// CommitLayer applies all of a scratch layer's changes and removes it, or does
// neither: if it is in use, if it was created under a weaker CFC mode than the one
// given, or with a *fabric.LayerConflict.
func (c *Client) CommitLayer(ctx context.Context, name string, mode CFCMode) error {
	layers, err := c.changeableLayers()
	if err == nil {
		err = checkPolicy(ctx, layers, name, mode)
	}
	if err == nil {
		err = c.store.settleWorkspace(ctx, c.opts, name, changing)
	}
	if err != nil {
		return err
	}
	id := fabric.NewOpID()
	return c.settleCommit(ctx, id, layers.CommitLayer(fabric.WithAuthor(ctx, c.opts.By), name, id))
}

func checkPolicy(ctx context.Context, layers fabric.Layers, name string, mode CFCMode) error {
	all, err := layers.Layers(ctx)
	for _, layer := range all {
		if layer.Name == name && cfc.Mode(layer.Policy).WeakerThan(cfc.Mode(mode)) {
			return fmt.Errorf("%w: scratch layer %s was written under CFC mode %s, not %s", cfc.ErrNoIntent, name, layer.Policy, mode)
		}
	}
	return err
}

// DiscardLayer removes a scratch layer that is not in use, with all its changes.
func (c *Client) DiscardLayer(ctx context.Context, name string) error {
	layers, err := c.changeableLayers()
	if err == nil {
		err = c.store.settleWorkspace(ctx, c.opts, name, discarding)
	}
	if err != nil {
		return err
	}
	return layers.DiscardLayer(ctx, name, true)
}

// Pruned names the idle layers that PruneLayers has removed, and those that it
// has kept for their changes.
type Pruned struct {
	Removed []string `json:"removed"`
	Kept    []string `json:"kept"`
	// These are the directories of workspaces that were given up elsewhere.
	RemovedWorkspaces []string `json:"removedWorkspaces,omitempty"`
	KeptWorkspaces    []string `json:"keptWorkspaces,omitempty"`
}

// PruneLayers removes the layers that are not in use, were last changed before a
// time, and have no changes or, with force, whatever changes.
func (c *Client) PruneLayers(ctx context.Context, before time.Time, force bool) (Pruned, error) {
	pruned := Pruned{Removed: []string{}, Kept: []string{}}
	layers, err := c.changeableLayers()
	if err != nil {
		return pruned, err
	}
	all, err := layers.Layers(ctx)
	for _, layer := range all {
		if layer.Modified.After(before) {
			continue
		}
		var failure error
		if layer.Workspace != nil && !layer.InUse && force {
			failure = c.store.settleWorkspace(ctx, c.opts, layer.Name, discarding)
		} else if layer.Workspace != nil && !layer.InUse {
			failure = c.store.settleWorkspace(ctx, c.opts, layer.Name, reading)
		}
		if failure == nil {
			failure = layers.DiscardLayer(ctx, layer.Name, force)
		}
		switch {
		case failure == nil:
			pruned.Removed = append(pruned.Removed, layer.Name)
		case errors.Is(failure, fabric.ErrNotEmpty):
			pruned.Kept = append(pruned.Kept, layer.Name)
		case !errors.Is(failure, fabric.ErrInUse) && !errors.Is(failure, fabric.ErrNotFound):
			err = cmp.Or(err, failure)
		}
	}
	return pruned, cmp.Or(err, c.pruneWorkspaces(ctx, force, &pruned))
}
