package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// finding is a cell that differs or, for a list or a piece, a change that would explain it.
type finding struct {
	// key also says what was held, so it is found again only if the feed has brought nothing.
	key     string
	cell    fabric.CellRef
	listing fabric.Change
}

// comparison is a worker's.
type comparison struct {
	backend fabric.Backend
	reaches func(space string) bool
	// byValue has a cell loaded, unless it is in verified at its version.
	byValue  bool
	verified map[fabric.CellRef]fabric.Seq

	findings []finding
	right    map[fabric.CellRef]fabric.Seq
}

func (c *comparison) run(ctx context.Context, held *messages.Holdings) error {
	byShard := map[int][]fabric.Cell{}
	for _, cell := range held.Cells {
		shard := routed.ShardOf(c.backend, cell.Ref.Space)
		byShard[shard] = append(byShard[shard], cell)
	}
	for shard, cells := range byShard {
		if err := c.cells(ctx, routed.Shards(c.backend)[shard], cells); err != nil {
			return err
		}
	}
	for _, piece := range held.Pieces {
		stored, err := c.backend.Piece(ctx, fabric.PieceKey{Space: piece.Space, ID: piece.ID})
		if err != nil && !errors.Is(err, fabric.ErrNotFound) {
			return err
		} else if piece.NameOnly && stored.Name == piece.Name {
			continue
		}
		c.piece(piece.Space, piece.Piece, stored)
	}
	for space, pieces := range held.Catalogs {
		if err := c.catalog(ctx, space, pieces); err != nil {
			return err
		}
	}
	return c.spaces(ctx, held.Spaces)
}

func (c *comparison) cells(ctx context.Context, store fabric.Backend, cells []fabric.Cell) (err error) {
	var versions []fabric.Seq
	if versioned, ok := store.(fabric.Versions); ok {
		refs := make([]fabric.CellRef, len(cells))
		for i, cell := range cells {
			refs[i] = cell.Ref
		}
		if versions, err = versioned.Versions(ctx, refs); err != nil {
			return err
		}
	}
	for i, held := range cells {
		same := versions == nil || versions[i] == held.Version
		if version, known := c.verified[held.Ref]; versions == nil || same && c.byValue && (!known || version != held.Version) {
			stored, err := store.Cell(ctx, held.Ref)
			if err != nil && !errors.Is(err, fabric.ErrNotFound) {
				return err
			}
			same = stored.Version == held.Version && held.Value.Equal(stored.Value)
		}
		if same {
			c.right[held.Ref] = held.Version
		} else {
			c.findings = append(c.findings, finding{key: fmt.Sprint(held.Ref, held.Version), cell: held.Ref})
		}
	}
	return nil
}

// piece takes the zero Piece for one that is absent.
func (c *comparison) piece(space string, held, stored fabric.Piece) {
	change := fabric.Change{Kind: fabric.PieceChanged, Space: space, Piece: held.ID, Name: stored.Name}
	switch {
	case stored.ID == "":
		change.Kind = fabric.PieceDeleted
	case held.ID == "":
		change.Kind, change.Piece = fabric.PieceCreated, stored.ID
	case held.Name == stored.Name && held.Description == stored.Description && held.Pattern == stored.Pattern:
		return
	}
	key := fmt.Sprint(change.Piece, held.Name, held.Modified.UnixNano())
	if !slices.ContainsFunc(c.findings[max(0, len(c.findings)-hottest):], func(f finding) bool { return f.key == key }) {
		c.findings = append(c.findings, finding{key: key, listing: change})
	}
}

func (c *comparison) catalog(ctx context.Context, space string, pieces []fabric.Piece) error {
	stored, err := c.backend.Pieces(ctx, space)
	if err != nil {
		return err
	}
	held := make(map[fabric.PieceID]fabric.Piece, len(pieces))
	for _, p := range pieces {
		held[p.ID] = p
	}
	for _, p := range stored {
		c.piece(space, held[p.ID], p)
		delete(held, p.ID)
	}
	for _, p := range held {
		c.piece(space, p, fabric.Piece{})
	}
	return nil
}

func (c *comparison) spaces(ctx context.Context, held []fabric.Space) error {
	if held == nil {
		return nil
	}
	stored, err := c.backend.Spaces(ctx)
	for _, space := range stored {
		if c.reaches(space.Name) && !slices.Contains(held, space) {
			c.findings = append(c.findings, finding{key: space.Name, listing: fabric.Change{Kind: fabric.SpaceCreated, Space: space.Name}})
		}
	}
	return err
}
