package sqlstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/localtree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/internal/workspace"
)

// A layer with a workspace has no records of files. Its files are those of the root that it
// stands on, which a checkpoint replaces, and its changes are measured from its origin.

// replacedLifetime is how long a view that was opened before a checkpoint can still read its files.
const replacedLifetime = 2 * time.Minute

// refuseFiles is for a change to a space's files. The ground may be nil.
func (g *ground) refuseFiles(space string) error {
	if _, isWorkspace := g.fixedRoot(space); isWorkspace {
		return fmt.Errorf("%s %w as a workspace, and takes changes only through that", scratch.FilePath(space, ""), fabric.ErrInUse)
	}
	return nil
}

func (g *ground) fixedRoot(space string) (root merkle.Hash, found bool) {
	if g != nil {
		root, found = g.fixed[space]
	}
	return root, found
}

// followCheckpoints reads the ground again if they may have replaced its roots.
func (c conn) followCheckpoints() (conn, error) {
	if c.under == nil || len(c.under.fixed) == 0 {
		return c, nil
	}
	now, err := c.groundOf(layerRow{Layer: fabric.Layer{Pinned: true, Created: c.under.time}, id: c.under.layer})
	now.fixed, c.under = c.under.fixed, now
	return c, err
}

func errAttached(l layerRow) error {
	return fmt.Errorf("scratch layer %s %w as a workspace on %s", l.Name, fabric.ErrInUse, l.Workspace.Host)
}

// AttachWorkspace implements fabric.Workspaces.
func (s *Store) AttachWorkspace(ctx context.Context, name string, asked fabric.Workspace) (w fabric.Workspace, err error) {
	err = s.write(ctx, func(c conn) error {
		c, l, err := c.onIdleLayer(name)
		switch w = asked; {
		case err != nil:
			return err
		case l.Workspace != nil:
			return errAttached(l)
		case !l.Pinned:
			return fmt.Errorf("%w: scratch layer %s follows the store, and a workspace needs one that is pinned", fabric.ErrInvalid, name)
		case len(w.Spaces) == 0:
			spaces, err := c.spaces(l.id)
			if err != nil {
				return err
			}
			for _, space := range spaces {
				w.Spaces = append(w.Spaces, space.Name)
			}
		}
		text, err := json.Marshal(w)
		if err = applyAll(err, w.Spaces, func(space string) error { return c.foldFiles(l.id, space) }); err != nil {
			return err
		}
		return cmp.Or(c.Run("UPDATE layers SET workspace = ? WHERE id = ?", string(text), l.id), c.recount("WHERE layer = ?", name))
	})
	return w, err
}

// foldFiles moves a layer's records of files into the root that it stands on, and makes that the lower side.
func (c conn) foldFiles(layer LayerID, space string) error {
	g, tree := c.graph(), c.tree(layer, space)
	below := g.Root(c.under.roots[space])
	view, err := overlay(g, below, tree, nil)
	origin, root := cmp.Or(c.under.origins[space], g.PutRoot(below)), g.PutRoot(view)
	if err = cmp.Or(err, c.checkSpace(layer, space), c.noteNumbers(layer, space)); err != nil {
		return err
	}
	// A space with a root is one of the layer's, whether or not it was.
	err = cmp.Or(c.keepFresh(g, origin, root), c.setRoot(layer, space, originRole, origin), c.setRoot(layer, space, lowerRole, root),
		c.setRoot(layer, space, baseRole, root), tree.ReleaseLayer())
	return applyAll(err, []string{"records", "orphans"}, func(table string) error {
		return c.Run("DELETE FROM "+table+" WHERE layer IN (?, ?) AND space = ?", layer, layer.origin(), space)
	})
}

// noteNumbers tells the history the names of the directories that a layer has changed, before a new root numbers them anew.
func (c conn) noteNumbers(layer LayerID, space string) error {
	tree := c.tree(layer, space)
	changed, err := tree.Overridden()
	if err != nil {
		return err
	}
	var events []filetree.Event
	for _, own := range changed.Inodes {
		if n, err := tree.Inode(own.Ino); err == nil && n.IsDir() && len(n.Links) > 0 {
			events = append(events, filetree.Event{Ino: n.Ino, At: n.Links[0]})
		}
	}
	if len(events) == 0 {
		return nil
	}
	return c.change(part{layer, space}, func(t *transaction) error {
		_, err := t.record(fabric.Change{Kind: fabric.Hidden}, events...)
		return err
	})
}

// OpenWorkspace implements fabric.Workspaces.
func (s *Store) OpenWorkspace(ctx context.Context, name string) (fabric.Backend, fabric.Layer, error) {
	view, layer, err := s.openLayer(ctx, name, func(conn) error { return nil })
	if err != nil {
		return nil, layer, err
	} else if layer.Workspace == nil || view.under == nil {
		return nil, layer, errors.Join(errDetached(name), view.Close())
	}
	view.under.fixed = view.under.lowers
	return view, layer, nil
}

func errDetached(name string) error {
	return fmt.Errorf("the workspace of scratch layer %s %w: the layer was used, committed or discarded without it", name, fabric.ErrNotFound)
}

// onWorkspace is onLayer for one that has a workspace with an ID.
func (c conn) onWorkspace(name, id string) (conn, layerRow, error) {
	c, l, err := c.onLayer(name)
	if errors.Is(err, fabric.ErrNotFound) || err == nil && (l.Workspace == nil || l.Workspace.ID != id) {
		err = errDetached(name)
	}
	return c, l, err
}

// DetachWorkspace implements fabric.Workspaces.
func (s *Store) DetachWorkspace(ctx context.Context, name, id string) error {
	return s.write(ctx, func(c conn) error {
		c.Lock(objectsLock)
		c, l, err := c.onWorkspace(name, id)
		if errors.Is(err, fabric.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		return cmp.Or(c.releaseRoots("layer = ? AND role = ?", l.id, lowerRole), c.Run("UPDATE layers SET workspace = ? WHERE id = ?", "", l.id))
	})
}

// checkpoint is one attempt.
type checkpoint struct {
	*uploader
	layer layerRow
	under *ground
	// synced has the result of syncing the local disk, and is nil until a change is found.
	synced chan error
	fabric.Checkpointed
	// roots has the new one of each space that has changed, and saves what is to be done once they are stored.
	roots map[string]merkle.Hash
	saves []func()
}

// Checkpoint implements fabric.Workspaces.
func (s *Store) Checkpoint(ctx context.Context, name, id string, by fabric.Author) (done fabric.Checkpointed, err error) {
	err = s.baseView().upload(ctx, func(u *uploader, again bool) error {
		k := &checkpoint{uploader: u, roots: map[string]merkle.Hash{}}
		if err := s.read(ctx, func(c conn) (err error) {
			c, k.layer, err = c.onWorkspace(name, id)
			k.under = c.under
			return err
		}); err != nil {
			return err
		}
		for i, space := range k.layer.Workspace.Spaces {
			if err := k.readSpace(space, workspace.Dir(k.layer.Workspace.Dir).Overlay(i), again); err != nil {
				return err
			}
		}
		if err := k.publish(by); err != nil {
			return err
		}
		for _, save := range k.saves {
			save()
		}
		done = k.Checkpointed
		return nil
	})
	return done, err
}

func (k *checkpoint) readSpace(space string, o workspace.Overlay, afresh bool) error {
	if started, err := o.Started(); !started {
		return err
	}
	w, g := k.layer.Workspace, k.graph
	k.into, k.sent = part{k.layer.id, space}, -g.ChunkBytes() // those are the last space's
	opts := localtree.Options{
		Marks: workspace.Marks(w.UserXattrs), Lower: g.Root(k.under.lowers[space]), UID: w.UID, GID: w.GID, ShownOwner: w.ShownOwner(), GroupWrites: w.GroupWrites,
		OnFile: func(fabric.Stored) { k.syncDisk() },
	}
	if !afresh {
		opts.Index = localtree.LoadIndex(o.Index(), k.under.roots[space])
	}
	tree, err := localtree.Read(k.ctx, g, o.Upper(), opts)
	if err != nil {
		return ifLocal(err)
	}
	k.Files, k.Bytes, k.Writing = k.Files+tree.Files, k.Bytes+tree.Bytes, k.Writing+len(tree.Writing)
	root := g.PutRoot(tree.Root)
	if root != k.under.roots[space] {
		k.roots[space], k.Changed = root, true
	}
	if root != k.under.roots[space] || tree.Files > 0 {
		k.saves = append(k.saves, func() { tree.Index.Save(o.Index(), root) })
	}
	return nil
}

// syncDisk starts to make the local changes durable. If the store had them first,
// the checkpoint after a power cut would replace them with what the disk has kept.
func (k *checkpoint) syncDisk() {
	if k.synced == nil {
		k.synced = make(chan error, 1)
		go func() { k.synced <- workspace.Dir(k.layer.Workspace.Dir).Sync() }()
	}
}

func (k *checkpoint) publish(by fabric.Author) error {
	if len(k.roots) == 0 {
		return k.wait()
	}
	k.syncDisk()
	if err := k.finish(slices.Collect(maps.Values(k.roots))...); err != nil {
		return err
	}
	select {
	case err := <-k.synced:
		if err != nil {
			return localError{err}
		}
	case <-k.ctx.Done():
		return k.ctx.Err()
	}
	return k.store.write(k.ctx, func(c conn) error {
		c.Lock(objectsLock)
		c, l, err := c.onWorkspace(k.layer.Name, k.layer.Workspace.ID)
		now, failure := c.Now()
		err = applyAll(cmp.Or(err, failure), slices.Sorted(maps.Keys(k.roots)), func(space string) error {
			replaced := c.under.roots[space]
			return cmp.Or(c.setRoot(l.id, space, baseRole, k.roots[space]), c.chargeRoots(part{l.id, space}, replaced, k.roots[space]),
				c.Run("UPDATE objects SET until = ? WHERE hash = ? AND refs = 0", now.Add(replacedLifetime).UnixNano(), replaced[:]))
		})
		if err != nil {
			return err
		}
		return c.touchLayer(l.id, now, by.Name)
	})
}

// chargeRoots counts the replacement of one by another.
func (c conn) chargeRoots(in part, from, to merkle.Hash) error {
	m, err := c.meterOf(in)
	if err != nil || m.key == nil {
		return err
	}
	g := c.graph()
	if m.growth = g.Growth(g.Root(from), g.Root(to)); g.Err() != nil {
		return g.Err()
	}
	return c.charge(m, 0)
}
