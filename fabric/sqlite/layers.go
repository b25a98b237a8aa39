package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// CreateLayer implements fabric.Layers.
func (s *Store) CreateLayer(ctx context.Context, name, policy string) error {
	return s.write(ctx, func(w *writer) error {
		created, err := w.conn.affects("INSERT OR IGNORE INTO layers VALUES (NULL, ?1, ?2, ?3, ?3)", name, policy, time.Now().UnixNano())
		if err == nil && !created {
			return fmt.Errorf("scratch layer %s %w", name, fabric.ErrExists)
		}
		return err
	})
}

const selectLayers = "SELECT id, name, policy, created, modified FROM layers "

func scanLayer(rows *sql.Rows) (id layerID, l fabric.Layer, err error) {
	var created, modified int64
	err = rows.Scan(&id, &l.Name, &l.Policy, &created, &modified)
	l.Created, l.Modified = time.Unix(0, created), time.Unix(0, modified)
	return id, l, err
}

func (c *conn) layer(name string) (id layerID, l fabric.Layer, err error) {
	err = c.one(func(rows *sql.Rows) (err error) {
		id, l, err = scanLayer(rows)
		return err
	}, selectLayers+"WHERE name = ?", name)
	if errors.Is(err, fabric.ErrNotFound) {
		err = fmt.Errorf("scratch layer %s %w", name, err)
	}
	return id, l, err
}

// Whoever has a layer open holds a shared lock on the byte of the chunk file
// that has its number. The kernel lifts it when the process ends, in whatever way.
func lockOf(id layerID, kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: int64(id), Len: 1}
}

func inUse(locks *os.File, id layerID) (bool, error) {
	lock := lockOf(id, unix.F_WRLCK)
	err := unix.FcntlFlock(locks.Fd(), unix.F_OFD_GETLK, lock)
	return lock.Type != unix.F_UNLCK, err
}

// OpenLayer implements fabric.Layers. It takes its lock in a write transaction,
// so that no commit or discard of the layer is under way.
func (s *Store) OpenLayer(ctx context.Context, name string) (_ fabric.Backend, l fabric.Layer, err error) {
	locks, err := s.chunks.openAnew()
	if err != nil {
		return nil, l, err
	}
	view := &Store{database: s.database, closeOnce: sync.OnceValue(locks.Close)}
	if err := s.write(ctx, func(w *writer) (err error) {
		if view.layer, l, err = w.conn.layer(name); err != nil {
			return err
		}
		return unix.FcntlFlock(locks.Fd(), unix.F_OFD_SETLK, lockOf(view.layer, unix.F_RDLCK))
	}); err != nil {
		return nil, l, errors.Join(err, locks.Close())
	}
	l.InUse = true
	return view, l, nil
}

// Layers implements fabric.Layers.
func (s *Store) Layers(ctx context.Context) (layers []fabric.Layer, err error) {
	err = s.read(ctx, func(c *conn) error {
		layers = nil
		return c.each(func(rows *sql.Rows) error {
			id, l, err := scanLayer(rows)
			if err == nil {
				l.InUse, err = s.inUse(id)
			}
			layers = append(layers, l)
			return err
		}, selectLayers+"ORDER BY name")
	})
	return layers, err
}

func (s *Store) inUse(id layerID) (bool, error) {
	locks, err := s.chunks.open()
	if err != nil {
		return false, fmt.Errorf("%w: %w", fabric.ErrRejected, err)
	}
	return inUse(locks, id)
}

// endLayer removes a layer that nobody uses, after last has had its say.
func (s *Store) endLayer(ctx context.Context, name string, last func(*writer, layerID) error) error {
	return s.write(ctx, func(w *writer) error {
		id, _, err := w.conn.layer(name)
		if err != nil {
			return err
		}
		if used, err := s.inUse(id); err != nil {
			return err
		} else if used {
			return fmt.Errorf("scratch layer %s %w", name, fabric.ErrInUse)
		}
		if err := last(w, id); err != nil {
			return err
		}
		spaces, err := w.conn.spacesChangedIn(id)
		err = applyAll(err, spaces, func(space string) error { return s.tree(w.conn, id, space).ReleaseLayer() })
		err = applyAll(err, []string{"spaces", "pieces", "cells", "snapshots", "records", "orphans"}, func(table string) error {
			return w.conn.run("DELETE FROM "+table+" WHERE layer IN (?1, -?1)", id)
		})
		if err != nil {
			return err
		}
		s.collector.expectGarbage()
		return w.conn.run("DELETE FROM layers WHERE id = ?", id)
	})
}

// DiscardLayer implements fabric.Layers.
func (s *Store) DiscardLayer(ctx context.Context, name string, force bool) error {
	return s.endLayer(ctx, name, func(w *writer, id layerID) error {
		if force {
			return nil
		}
		changes, err := s.layerChanges(w.conn, id)
		if err == nil && len(changes) > 0 {
			return fmt.Errorf("scratch layer %s has changes: %w", name, fabric.ErrNotEmpty)
		}
		return err
	})
}
