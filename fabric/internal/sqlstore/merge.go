package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// A layer whose files meet none of the base's changes is merged record by record,
// which keeps their inode numbers. Any other merge compares three roots by path.

// CommitLayer implements fabric.Layers.
func (s *Store) CommitLayer(ctx context.Context, name string, id fabric.OpID) error {
	_, err := s.MergeLayer(ctx, name, fabric.Merge{ID: id, By: fabric.AuthorIn(ctx)})
	return err
}

// merge is the work on one layer.
type merge struct {
	*transaction
	fabric.Merge
	row    layerRow
	graph  *merkle.Graph
	result fabric.Merged
	// followOn has the paths that conflict only because a directory is displaced. A LayerConflict names that instead.
	followOn []string
	// steps carry the merge out, once it is known to have no conflict.
	steps []func() error
	// parts has the spaces of which only some paths are merged.
	parts map[string]mergedPart
}

// mergedPart has the layer's new origin, its view, and the base after the merge.
type mergedPart struct{ origin, ours, theirs merkle.Root }

// MergeLayer implements fabric.Forks.
func (s *Store) MergeLayer(ctx context.Context, name string, request fabric.Merge) (fabric.Merged, error) {
	if !slices.Contains([]fabric.Side{"", fabric.LayerSide, fabric.BaseSide}, request.Prefer) {
		return fabric.Merged{}, fmt.Errorf("%w: there is no side %q; prefer layer or base", fabric.ErrInvalid, request.Prefer)
	}
	var byPath []string
	if err := s.read(ctx, func(c conn) error {
		c, l, err := c.onLayer(name)
		if err != nil {
			return err
		}
		spaces, err := c.spacesChangedIn(l.id)
		byPath = slices.DeleteFunc(spaces, func(space string) bool { return len(request.Paths) == 0 && c.mergesByRecord(l.id, space) })
		return err
	}); err != nil {
		return fabric.Merged{}, err
	}
	s.warm(ctx, byPath...)
	m := &merge{}
	run, enter := s.write, conn.onIdleLayer
	if request.DryRun {
		run, enter = s.read, conn.onLayer
	}
	err := run(ctx, func(c conn) error {
		c, l, err := enter(c, name)
		now, failure := c.Now()
		if err = cmp.Or(err, failure); err != nil {
			return err
		}
		if l.Workspace != nil && !request.DryRun {
			return errAttached(l)
		}
		request.By.Name = cmp.Or(request.By.Name, l.author)
		t := &transaction{conn: c, now: now, merged: name, commit: fabric.Commit{ID: request.ID, By: request.By}}
		m = &merge{transaction: t, Merge: request, row: l, graph: c.graph(), parts: map[string]mergedPart{}}
		if err := m.plan(); err != nil || m.DryRun {
			return err
		}
		return m.carryOut()
	})
	if fabric.IsBucketError(err) { // it was planned without the files' content
		return fabric.Merged{}, err
	}
	return m.result, err
}

func (c conn) mergesByRecord(layer LayerID, space string) bool {
	if c.pinned(layer) {
		return false
	}
	conflicts, err := c.tree(layer, space).Conflicts()
	return len(conflicts) == 0 && err == nil
}

func (m *merge) plan() error {
	spaces, err := m.conn.spacesChangedIn(m.row.id)
	if err != nil {
		return err
	}
	if len(m.Paths) == 0 {
		m.result.Changes, err = m.conn.layerChanges(m.row.id)
		err = applyAll(err, spaces, func(space string) error {
			if m.conn.mergesByRecord(m.row.id, space) {
				return m.planByRecord(space)
			}
			return m.planByPath(space, nil)
		})
	} else {
		err = m.planParts(spaces)
	}
	slices.SortStableFunc(m.result.Conflicts, func(a, b fabric.Conflict) int { return cmp.Compare(a.Path, b.Path) })
	if err != nil || len(m.result.Conflicts) == 0 || m.Prefer != "" {
		return err
	}
	conflict := &fabric.LayerConflict{}
	for _, c := range m.result.Conflicts {
		if !slices.Contains(m.followOn, c.Path) && !slices.Contains(conflict.Paths[max(len(conflict.Paths)-1, 0):], c.Path) {
			conflict.Paths = append(conflict.Paths, c.Path)
		}
	}
	return conflict
}

func (m *merge) planParts(spaces []string) error {
	paths := map[string][]string{}
	for _, given := range m.Paths {
		space, inSpace := splitPath(given, fabric.HomeSpace)
		if !slices.Contains(spaces, space) {
			return fmt.Errorf("%w: the layer has no change at %s; give paths as its diff shows them", fabric.ErrInvalid, given)
		}
		paths[space] = append(paths[space], inSpace)
	}
	err := applyAll(nil, slices.Sorted(maps.Keys(paths)), func(space string) error { return m.planByPath(space, paths[space]) })
	if err == nil && len(m.result.Changes) == 0 {
		return fmt.Errorf("%w: the layer has no change at %s", fabric.ErrInvalid, strings.Join(m.Paths, ", "))
	}
	scratch.SortChanges(m.result.Changes)
	return err
}

// splitPath takes one from the mount's root, or from the top of a given space.
func splitPath(given, otherwise string) (space, inSpace string) {
	given = path.Clean("/" + given)[1:]
	first, rest, _ := strings.Cut(given, "/")
	isTop := func(name string) bool {
		return name == layout.FilesDir.FixedName() || name == layout.PiecesDir.FixedName()
	}
	if second, _, _ := strings.Cut(rest, "/"); given == "" || isTop(first) && (first != otherwise || !isTop(second)) {
		return otherwise, given
	}
	return layout.Unescape(first), rest
}

func (m *merge) planByRecord(space string) error {
	pieces, err := m.conn.piecesChangedIn(m.row.id, space)
	if err != nil {
		return err
	}
	outcomes, conflicts := scratch.Merge(pieces, func(name string) (holder scratch.Outcome) {
		piece, failure := m.conn.piece(base, fabric.PieceKey{Space: space, Name: name})
		if failure == nil {
			holder.ID = piece.ID
			holder.From, failure = m.conn.state(base, space, piece.ID)
		}
		if !errors.Is(failure, fabric.ErrNotFound) {
			err = cmp.Or(err, failure)
		}
		return holder
	}, m.Prefer == fabric.LayerSide)
	m.result.Conflicts = append(m.result.Conflicts, conflicts...)
	m.steps = append(m.steps, func() error {
		if err := m.applyOutcomes(space, outcomes); err != nil {
			return err
		}
		tree := m.conn.tree(m.row.id, space)
		change, err := tree.Merge(m.now)
		if err != nil {
			return err
		}
		return m.recordFiles(change, tree)
	})
	return err
}

func (m *merge) planByPath(space string, paths []string) error {
	g := m.graph
	origin, ours, err := m.conn.sides(g, m.row.id, space)
	theirs, failure := m.conn.liveRoot(g, space)
	if err = cmp.Or(err, failure); err != nil {
		return err
	}
	taken := ours
	renames, err := m.conn.renames(g, m.row.id, space, origin, ours)
	if err == nil && paths != nil {
		taken, err = g.Graft(space, origin, ours, g.WithRenames(paths, ours, renames), time.Time{})
		renames, failure = m.conn.renames(g, m.row.id, space, origin, taken)
		m.result.Changes = append(m.result.Changes, g.ChangesWith(space, origin, taken, renames)...)
	}
	if err = cmp.Or(err, failure); err != nil {
		return err
	}
	merged, conflicts := g.Merge(space, origin, taken, theirs.Root, renames, m.Prefer == fabric.LayerSide, m.now)
	if paths == nil && !m.conn.pinned(m.row.id) {
		conflicts, err = m.withDisplaced(space, theirs.Root, conflicts)
	}
	m.result.Conflicts, m.parts[space] = append(m.result.Conflicts, conflicts...), mergedPart{taken, ours, merged}
	m.steps = append(m.steps, func() error { return m.applyRoot(g, space, theirs.Root, merged) })
	return cmp.Or(err, g.Err())
}

// withDisplaced adds the directories that the base has taken away from under a layer, which only their inode numbers show.
func (m *merge) withDisplaced(space string, theirs merkle.Root, conflicts []fabric.Conflict) ([]fabric.Conflict, error) {
	tree := m.conn.tree(m.row.id, space)
	dirs, err := tree.Displaced()
	dirs = slices.DeleteFunc(dirs, func(dir string) bool { return m.graph.HasDir(theirs, dir) })
	if len(dirs) == 0 || err != nil {
		return conflicts, err
	}
	causes, err := tree.Conflicts()
	for _, c := range conflicts {
		if inFiles, isFile := strings.CutPrefix(c.Path, scratch.FilePath(space, "")+"/"); isFile && !slices.Contains(causes, inFiles) {
			m.followOn = append(m.followOn, c.Path)
		}
	}
	for _, dir := range dirs {
		at := scratch.FilePath(space, dir)
		m.followOn = slices.DeleteFunc(m.followOn, func(path string) bool { return path == at })
		if !slices.ContainsFunc(conflicts, func(c fabric.Conflict) bool { return c.Path == at }) {
			conflicts = append(conflicts, fabric.Conflict{Path: at, Layer: "changed the directory, or something in it", Base: "moved or removed it"})
		}
	}
	return conflicts, err
}

func (m *merge) carryOut() error {
	keepRest := func() error { return m.conn.dropLayer(m.row.id) }
	if len(m.Paths) > 0 {
		var err error
		if keepRest, err = m.planRest(); err != nil {
			return err
		}
	}
	err := applyAll(nil, m.steps, func(step func() error) error { return step() })
	recount := func() error { return m.conn.recount("WHERE layer = ?", m.row.Name) }
	return applyAll(err, []func() error{m.finish, keepRest, recount}, func(step func() error) error { return step() })
}

// planRest returns what leaves the layer with the changes that have not been merged.
//
// A layer on the base is written anew on that. That would lose its conflicts, so one that has any is pinned instead.
func (m *merge) planRest() (func() error, error) {
	g, c, id := m.graph, m.conn, m.row.id
	if c.pinned(id) {
		return func() error { return m.setRoots(false) }, nil
	}
	rebased, conflicting := map[string]merkle.Root{}, false
	for space, part := range m.parts {
		renames, err := c.renames(g, id, space, part.origin, part.ours)
		if err != nil {
			return nil, err
		}
		root, conflicts := g.Merge(space, part.origin, part.ours, part.theirs, renames, true, m.now)
		rebased[space], conflicting = root, conflicting || len(conflicts) > 0
	}
	if !conflicting {
		return func() error {
			t := &transaction{conn: c, layer: id, now: m.now, merged: unlogged, slack: fabric.MaxQuota, commit: fabric.Commit{ID: fabric.NewOpID()}}
			return cmp.Or(applyAll(nil, slices.Sorted(maps.Keys(rebased)), func(space string) error {
				return cmp.Or(c.clearLayer(id, space), c.Run("DELETE FROM spaces WHERE layer = ? AND name = ?", id, space),
					t.applyRoot(g, space, m.parts[space].theirs, rebased[space]))
			}), t.finish())
		}, g.Err()
	}
	spaces, err := c.spaces(id)
	err = applyAll(err, spaces, func(space fabric.Space) (err error) {
		if part, merged := m.parts[space.Name]; !merged {
			part.origin, part.ours, err = c.sides(g, id, space.Name)
			m.parts[space.Name] = part
		}
		return err
	})
	return func() error { return cmp.Or(m.setRoots(true), c.Run("UPDATE layers SET pinned = 1 WHERE id = ?", id)) }, err
}

// setRoots gives the layer its new origins. If it pins it, its view becomes what it stands on.
func (m *merge) setRoots(pins bool) error {
	g, c, id := m.graph, m.conn, m.row.id
	c.under = cmp.Or(c.under, &ground{layer: id})
	return applyAll(nil, slices.Sorted(maps.Keys(m.parts)), func(space string) error {
		origin, view := g.PutRoot(m.parts[space].origin), g.PutRoot(m.parts[space].ours)
		if err := cmp.Or(c.keepFresh(g, origin), c.setRoot(id, space, originRole, origin)); err != nil || !pins {
			return err
		}
		return cmp.Or(c.keepFresh(g, view), c.setRoot(id, space, baseRole, view), c.clearLayer(id, space))
	})
}
