package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// temporaryLifetime lets a mount keep its layer through an outage.
const temporaryLifetime = 24 * time.Hour

// OpenFork implements fabric.Forks.
func (s *Store) OpenFork(ctx context.Context, fork fabric.Fork) (fabric.Backend, fabric.Layer, error) {
	var existing layerRow
	err := s.read(ctx, func(c conn) (err error) {
		existing, err = c.layer(fork.Name)
		return err
	})
	if errors.Is(err, fabric.ErrNotFound) {
		if err = s.createFork(ctx, fork); errors.Is(err, fabric.ErrExists) { // another was first
			return s.OpenFork(ctx, fork)
		}
	} else if err == nil {
		err = s.checkFork(ctx, fork, existing)
	}
	if err != nil {
		return nil, existing.Layer, err
	}
	return s.OpenLayer(ctx, fork.Name)
}

// checkFork takes the same refs for the same stack, though a tag may have moved.
func (s *Store) checkFork(ctx context.Context, fork fabric.Fork, l layerRow) error {
	switch {
	case !l.Pinned && (fork.Pin || len(fork.From) > 0):
		return fmt.Errorf("scratch layer %s %w, and follows the store; only a new layer can stand on snapshots, as --pin, --from and --workspace ask; commit this one, or name another", l.Name, fabric.ErrExists)
	case len(fork.From) == 0 || strings.Join(fork.From, "+") == l.asked:
		return nil
	}
	members, err := s.findStack(ctx, fork.From)
	if err == nil && stackName(members) != l.From {
		return fmt.Errorf("scratch layer %s %w, and stands on %s for life; leave --from out, or name a new layer", l.Name, fabric.ErrExists, cmp.Or(l.asked, "the store as it was"))
	}
	return err
}

func stackName(members []fabric.Snapshot) string {
	names := make([]string, len(members))
	for i, member := range members {
		names[i] = member.Digest.String()
	}
	return strings.Join(names, "+")
}

func (s *Store) findStack(ctx context.Context, refs []string) (members []fabric.Snapshot, err error) {
	err = applyAll(nil, refs, func(ref string) error {
		member, err := s.findOrFetch(ctx, ref)
		members = append(members, member)
		return err
	})
	return members, err
}

func (s *Store) createFork(ctx context.Context, fork fabric.Fork) error {
	members, err := s.findStack(ctx, fork.From)
	switch {
	case err != nil:
		return err
	case len(members) == 0 && !fork.Pin:
		return s.CreateLayer(ctx, fork.Name, fork.Policy)
	case len(members) == 0 && !fork.Empty:
		spaces, err := s.Spaces(ctx)
		if err != nil {
			return err
		}
		for _, space := range spaces {
			s.warm(ctx, space.Name)
		}
	}
	return s.write(ctx, func(c conn) error {
		if len(members) == 0 && !fork.Empty {
			c.LockAll()
		} else {
			c.Lock(objectsLock)
		}
		if err := c.createLayer(fork.Name, fork.Policy); err != nil {
			return err
		}
		ids, err := Column[LayerID](c, "UPDATE layers SET pinned = 1, asked = ?, stack = ? WHERE name = ? RETURNING id", strings.Join(fork.From, "+"), stackName(members), fork.Name)
		if err = cmp.Or(err, c.startFeed()); err != nil || len(members) == 0 && fork.Empty {
			return err
		} else if len(members) == 0 {
			return c.pinAll(ids[0])
		}
		return c.standOn(ids[0], cmp.Or(fork.Space, fabric.HomeSpace), members)
	})
}

func (c conn) pinAll(layer LayerID) error {
	spaces, err := c.spaces(base)
	return applyAll(err, spaces, func(space fabric.Space) error {
		_, root, err := c.keepLiveRoot(c.graph(), space.Name)
		if err != nil {
			return err
		}
		return c.setRoot(layer, space.Name, baseRole, root)
	})
}

func (c conn) standOn(layer LayerID, space string, members []fabric.Snapshot) error {
	c.under = &ground{layer: layer} // the members may be partial
	g, stack := c.graph(), merkle.Empty()
	for i, member := range members {
		if err := c.setRoot(layer, space, firstMemberRole+int64(i), merkle.Hash(member.Digest)); err != nil {
			return err
		}
		stack = g.Stack(stack, g.Root(merkle.Hash(member.Digest)))
	}
	root := g.PutRoot(stack)
	return cmp.Or(c.keepFresh(g, root), c.setRoot(layer, space, baseRole, root))
}
