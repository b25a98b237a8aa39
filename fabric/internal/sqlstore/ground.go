package sqlstore

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// The roles of a layer's roots.
const (
	// lowerRole is the lower side of its workspace.
	lowerRole int64 = iota - 1
	// baseRole is what it stands on.
	baseRole
	// originRole is what its changes are measured from, once some of them have been committed.
	originRole
	// firstMemberRole is that of the lowest snapshot in its stack.
	firstMemberRole
)

// snapshotVersion is that of every cell in a snapshot. A store that has one has a change with this position.
const snapshotVersion fabric.Seq = 1

// ground is the snapshots that a layer stands on in place of the base, by space. One for the base's number shows them alone.
type ground struct {
	layer                  LayerID
	roots, origins, lowers map[string]merkle.Hash
	// fixed has the roots whose files a view shows for life, for the spaces that were a workspace's when it was opened.
	fixed map[string]merkle.Hash
	// time stands in for the times of pieces, which snapshots lack.
	time time.Time
}

// groundOf returns nil for a layer that is not pinned.
func (c conn) groundOf(l layerRow) (*ground, error) {
	if !l.Pinned {
		return nil, nil
	}
	g := &ground{layer: l.id, roots: map[string]merkle.Hash{}, origins: map[string]merkle.Hash{}, lowers: map[string]merkle.Hash{}, time: l.Created}
	return g, c.Each(func(row Row) error {
		var (
			space string
			role  int64
			root  []byte
		)
		err := row.Scan(&space, &role, &root)
		switch role {
		case baseRole:
			g.roots[space] = hashOf(root)
		case lowerRole:
			g.lowers[space] = hashOf(root)
		case originRole:
			g.origins[space] = hashOf(root)
		}
		return err
	}, "SELECT space, role, root FROM layer_roots WHERE layer = ?", l.id)
}

func (c conn) setRoot(layer LayerID, space string, role int64, root merkle.Hash) error {
	return cmp.Or(
		c.hold(root), c.releaseRoots("layer = ? AND space = ? AND role = ?", layer, space, role),
		c.Run("INSERT INTO layer_roots VALUES (?, ?, ?, ?)", layer, space, role, root[:]),
	)
}

func (c conn) releaseRoots(condition string, args ...any) error {
	return c.releaseFrom("layer_roots", "root", condition, args...)
}

// startFeed makes snapshotVersion a position of the past.
func (c conn) startFeed() error {
	_, head, err := c.feedBounds()
	if err != nil || head >= snapshotVersion {
		return err
	}
	return c.change(part{base, ""}, func(t *transaction) error {
		_, err := t.record(fabric.Change{Kind: fabric.Hidden})
		return err
	})
}

func (g *ground) has(space string) bool {
	_, has := g.roots[space]
	return has || space == fabric.HomeSpace
}

func (g *ground) withSpaces(own []fabric.Space) []fabric.Space {
	for _, name := range append(slices.Collect(maps.Keys(g.roots)), fabric.HomeSpace) {
		own = append(own, fabric.NewSpace(name))
	}
	slices.SortFunc(own, func(a, b fabric.Space) int { return cmp.Compare(a.Name, b.Name) })
	return slices.Compact(own)
}

func (c conn) pinned(layer LayerID) bool { return c.under != nil && c.under.layer == layer }

// below returns the other number whose rows a layer shows, or its own if there is none.
func (c conn) below(layer LayerID) LayerID {
	if c.pinned(layer) {
		return layer
	}
	return base
}

// inSnapshot takes what holder has returned for a piece.
func (c conn) inSnapshot(layer, holder LayerID) bool { return holder == base && c.pinned(layer) }

func (g *ground) describe(p merkle.Piece) fabric.Piece {
	return fabric.Piece{ID: p.ID, Name: p.Name, Description: p.Description, Pattern: p.Pattern, Modified: g.time}
}

func (c conn) snapshotPiece(key fabric.PieceKey) (p merkle.Piece, err error) {
	g := c.graph()
	if root := g.Root(c.under.roots[key.Space]); key.ID != "" {
		p = g.Piece(root, key.ID)
	} else {
		p = g.PieceNamed(root, key.Name)
	}
	if g.Err() == nil && !p.Exists() {
		return p, fabric.ErrNotFound
	}
	return p, g.Err()
}

func snapshotHead(p merkle.Piece, name fabric.CellName) cellHead {
	if p.Exists() && (name == fabric.Input || name == fabric.Result || p.Written(name)) {
		return cellHead{version: snapshotVersion, snapshotSeq: snapshotVersion}
	}
	return cellHead{}
}

func (c conn) snapshotCell(ref fabric.CellRef) (s storedCell, err error) {
	p, err := c.snapshotPiece(fabric.PieceKey{Space: ref.Space, ID: ref.Piece})
	if err != nil {
		return s, fmt.Errorf("piece %s/%s: %w", ref.Space, ref.Piece, err)
	}
	s.ref, s.head, s.value = ref, snapshotHead(p, ref.Name), fabric.NewObject()
	g := c.graph()
	if s.head.version != 0 {
		s.value, _, err = s.value.Apply([]fabric.Patch{{Op: fabric.Set, Value: g.Value(p, ref.Name)}}, c.under.time)
	}
	return s, cmp.Or(g.Err(), err)
}

const selectOwnPieces = "SELECT id, name, title, summary, pattern, modified FROM pieces WHERE layer = ? AND layer != 0 AND space = ? "

func (c conn) pinnedPieces(layer LayerID, space string) (pieces []fabric.Piece, err error) {
	err = c.Each(func(rows Row) error {
		pieces = append(pieces, fabric.Piece{})
		return scanPiece(rows, &pieces[len(pieces)-1])
	}, selectOwnPieces, layer, space)
	copied, failure := Column[fabric.PieceID](c, "SELECT id FROM pieces WHERE layer = ? AND layer != 0", layer.origin())
	slices.Sort(copied)
	g := c.graph()
	for _, p := range g.Pieces(g.Root(c.under.roots[space])) {
		if _, isCopied := slices.BinarySearch(copied, p.ID); !isCopied {
			pieces = append(pieces, c.under.describe(p))
		}
	}
	slices.SortFunc(pieces, func(a, b fabric.Piece) int { return cmp.Compare(a.Name, b.Name) })
	return pieces, cmp.Or(err, failure, g.Err())
}

// pinnedPiece takes the column that the key is about, and its value.
func (c conn) pinnedPiece(layer LayerID, key fabric.PieceKey, by, wanted string) (piece fabric.Piece, err error) {
	err = c.one(func(rows Row) error { return scanPiece(rows, &piece) }, selectOwnPieces+"AND "+by+" = ?", layer, key.Space, wanted)
	if !errors.Is(err, fabric.ErrNotFound) {
		return piece, err
	}
	p, err := c.snapshotPiece(key)
	if err != nil {
		return piece, err
	}
	if holder, err := c.holder(layer, p.ID); err != nil || holder != base {
		return piece, cmp.Or(err, error(fabric.ErrNotFound))
	}
	return c.under.describe(p), nil
}

// ViewSnapshot implements fabric.Snapshots.
func (s *Store) ViewSnapshot(of fabric.Snapshot) fabric.SpaceView {
	return &Store{shared: s.shared, under: &ground{roots: map[string]merkle.Hash{of.Space: merkle.Hash(of.Digest)}, time: of.Created}}
}
