package sqlstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// hiddenPrefix starts the name of a layer that is the store's own.
const hiddenPrefix = "."

// CreateLayer implements fabric.Layers.
func (s *Store) CreateLayer(ctx context.Context, name, policy string) error {
	return s.write(ctx, func(c conn) error { return c.createLayer(name, policy) })
}

func (c conn) createLayer(name, policy string) error {
	created, err := c.Affects("INSERT INTO layers (name, policy, created, modified) VALUES (?1, ?2, ?3, ?3) ON CONFLICT DO NOTHING",
		name, policy, time.Now().UnixNano())
	if err == nil && !created {
		return fmt.Errorf("scratch layer %s %w", name, fabric.ErrExists)
	}
	return err
}

type layerRow struct {
	fabric.Layer
	id LayerID
	// author is the last to have given a name, and asked the refs of its stack as they were given.
	author, asked string
}

func (c conn) selectLayers(condition string, args ...any) (layers []layerRow, err error) {
	err = c.Each(func(row Row) error {
		var (
			l                         layerRow
			created, modified, pinned int64
			workspace                 string
		)
		err := row.Scan(&l.id, &l.Name, &l.Policy, &created, &modified, &l.author, &pinned, &l.asked, &l.From, &workspace)
		if workspace != "" {
			l.Workspace = &fabric.Workspace{}
			_ = json.Unmarshal([]byte(workspace), l.Workspace) // one that is damaged is found nowhere, and can be given up
		}
		l.Created, l.Modified, l.Pinned = time.Unix(0, created), time.Unix(0, modified), pinned != 0
		layers = append(layers, l)
		return err
	}, "SELECT id, name, policy, created, modified, author, pinned, asked, stack, workspace FROM layers "+condition, args...)
	for i := 0; i < len(layers) && err == nil; i++ {
		layers[i].InUse, err = c.InUse(layers[i].id)
	}
	return layers, err
}

func (c conn) layers() ([]layerRow, error) { return c.selectLayers("ORDER BY name") }

func (c conn) layer(name string) (layerRow, error) {
	found, err := c.selectLayers("WHERE name = ?", name)
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("scratch layer %s %w", name, fabric.ErrNotFound)
	}
	return append(found, layerRow{})[0], err
}

// OpenLayer implements fabric.Layers.
func (s *Store) OpenLayer(ctx context.Context, name string) (fabric.Backend, fabric.Layer, error) {
	view, layer, err := s.openLayer(ctx, name, func(conn) error { return nil })
	if err != nil {
		return nil, layer, err
	}
	return view, layer, nil
}

// openLayer is a write, so that no commit or discard of the layer is under way.
func (s *Store) openLayer(ctx context.Context, name string, first func(conn) error) (*Store, fabric.Layer, error) {
	var l layerRow
	view := &Store{shared: s.shared, follows: s.follows, temporary: strings.HasPrefix(name, fabric.TemporaryLayer)}
	release := func() error { return nil }
	if err := s.write(ctx, func(c conn) (err error) {
		c.Lock()
		if err := first(c); err != nil {
			return err
		}
		if l, err = c.layer(name); err != nil {
			return err
		}
		view.under, err = c.groundOf(l)
		if err != nil {
			return err
		}
		releaseEarlier := release
		releaseThis, err := s.engine.Use(c, l.id)
		if err == nil {
			release = func() error { return errors.Join(releaseEarlier(), releaseThis()) }
		}
		return err
	}); err != nil {
		return nil, l.Layer, errors.Join(err, release())
	}
	if view.under != nil && l.Workspace != nil {
		view.under.fixed = map[string]merkle.Hash{}
		for space := range view.under.lowers {
			view.under.fixed[space] = view.under.roots[space]
		}
	}
	l.InUse, view.layer, view.close = true, l.id, sync.OnceValue(release)
	return view, l.Layer, nil
}

// Layers implements fabric.Layers.
func (s *Store) Layers(ctx context.Context) (layers []fabric.Layer, err error) {
	var rows []layerRow
	err = s.read(ctx, func(c conn) (err error) {
		rows, err = c.layers()
		return err
	})
	for _, l := range slices.DeleteFunc(rows, func(l layerRow) bool { return strings.HasPrefix(l.Name, hiddenPrefix) }) {
		layers = append(layers, l.Layer)
	}
	return layers, err
}

// onLayer returns the layer with a name, and a conn for work on it.
func (c conn) onLayer(name string) (conn, layerRow, error) {
	l, err := c.layer(name)
	if err == nil {
		c.under, err = c.groundOf(l)
	}
	return c, l, err
}

// onIdleLayer also keeps all other writers out.
func (c conn) onIdleLayer(name string) (conn, layerRow, error) {
	c.LockAll()
	c, l, err := c.onLayer(name)
	if err == nil && l.InUse {
		err = fmt.Errorf("scratch layer %s %w", name, fabric.ErrInUse)
	}
	return c, l, err
}

// clearLayer drops a layer's changes to a space.
func (c conn) clearLayer(id LayerID, space string) error {
	c.under = nil // its snapshots need not be readable
	err := applyAll(c.tree(id, space).ReleaseLayer(), []string{"cells", "snapshots"}, func(table string) error {
		return c.Run("DELETE FROM "+table+" WHERE layer IN (?1, ?2) AND piece IN (SELECT id FROM pieces WHERE layer IN (?1, ?2) AND space = ?3)", id, id.origin(), space)
	})
	return applyAll(err, []string{"pieces", "records", "orphans"}, func(table string) error {
		return c.Run("DELETE FROM "+table+" WHERE layer IN (?, ?) AND space = ?", id, id.origin(), space)
	})
}

func (c conn) dropLayer(id LayerID) error {
	spaces, err := c.spacesChangedIn(id)
	err = applyAll(err, spaces, func(space string) error { return c.clearLayer(id, space) })
	err = applyAll(cmp.Or(err, c.releaseRoots("layer = ?", id)), []string{"spaces", "cells", "snapshots", "orphans"}, func(table string) error {
		return c.Run("DELETE FROM "+table+" WHERE layer IN (?, ?)", id, id.origin())
	})
	if err != nil {
		return err
	}
	return cmp.Or(c.Run("DELETE FROM quotas WHERE layer = (SELECT name FROM layers WHERE id = ?)", id), c.Run("DELETE FROM layers WHERE id = ?", id))
}

// DiscardLayer implements fabric.Layers.
func (s *Store) DiscardLayer(ctx context.Context, name string, force bool) error {
	return s.write(ctx, func(c conn) error {
		c, l, err := c.onIdleLayer(name)
		if err == nil && !force && l.Workspace != nil {
			err = fmt.Errorf("scratch layer %s may have changes in a workspace: %w", name, fabric.ErrNotEmpty)
		} else if err == nil && !force {
			var changes []fabric.LayerChange
			if changes, err = c.layerChanges(l.id); err == nil && len(changes) > 0 {
				err = fmt.Errorf("scratch layer %s has changes: %w", name, fabric.ErrNotEmpty)
			}
		}
		if err != nil {
			return err
		}
		return c.dropLayer(l.id)
	})
}
