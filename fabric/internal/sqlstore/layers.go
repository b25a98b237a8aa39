package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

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
}

func (c conn) selectLayers(condition string, args ...any) (layers []layerRow, err error) {
	err = c.Each(func(row Row) error {
		var (
			l                 layerRow
			created, modified int64
		)
		err := row.Scan(&l.id, &l.Name, &l.Policy, &created, &modified)
		l.Created, l.Modified = time.Unix(0, created), time.Unix(0, modified)
		layers = append(layers, l)
		return err
	}, "SELECT id, name, policy, created, modified FROM layers "+condition, args...)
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
	release := func() error { return nil }
	if err := s.write(ctx, func(c conn) (err error) {
		c.Lock()
		if err := first(c); err != nil {
			return err
		}
		if l, err = c.layer(name); err != nil {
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
	l.InUse = true
	return &Store{engine: s.engine, layer: l.id, maintain: s.maintain, close: sync.OnceValue(release)}, l.Layer, nil
}

// Layers implements fabric.Layers.
func (s *Store) Layers(ctx context.Context) (layers []fabric.Layer, err error) {
	var rows []layerRow
	err = s.read(ctx, func(c conn) (err error) {
		rows, err = c.layers()
		return err
	})
	for _, l := range slices.DeleteFunc(rows, func(l layerRow) bool { return strings.HasPrefix(l.Name, importPrefix) }) {
		layers = append(layers, l.Layer)
	}
	return layers, err
}

// endLayer removes a layer that nobody uses, after calling last.
func (s *Store) endLayer(ctx context.Context, name string, last func(conn, LayerID) error) error {
	return s.write(ctx, func(c conn) error {
		c.LockAll()
		l, err := c.layer(name)
		if err == nil && l.InUse {
			err = fmt.Errorf("scratch layer %s %w", name, fabric.ErrInUse)
		}
		if err == nil {
			err = last(c, l.id)
		}
		if err != nil {
			return err
		}
		return c.dropLayer(l.id)
	})
}

func (c conn) dropLayer(id LayerID) error {
	spaces, err := c.spacesChangedIn(id)
	err = applyAll(err, spaces, func(space string) error { return c.tree(id, space).ReleaseLayer() })
	err = applyAll(err, []string{"spaces", "pieces", "cells", "snapshots", "records", "orphans"}, func(table string) error {
		return c.Run("DELETE FROM "+table+" WHERE layer IN (?, ?)", id, id.origin())
	})
	if err != nil {
		return err
	}
	return c.Run("DELETE FROM layers WHERE id = ?", id)
}

// DiscardLayer implements fabric.Layers.
func (s *Store) DiscardLayer(ctx context.Context, name string, force bool) error {
	return s.endLayer(ctx, name, func(c conn, id LayerID) error {
		if force {
			return nil
		}
		changes, err := c.layerChanges(id)
		if err == nil && len(changes) > 0 {
			return fmt.Errorf("scratch layer %s has changes: %w", name, fabric.ErrNotEmpty)
		}
		return err
	})
}
