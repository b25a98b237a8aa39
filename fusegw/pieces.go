package fusegw

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/messages"
)

// PieceInfo describes a piece.
type PieceInfo struct {
	Space   string         `json:"space"`
	Name    string         `json:"name"`
	ID      fabric.PieceID `json:"id"`
	Summary string         `json:"summary"`
	// Path is the piece's directory in a mount.
	Path string `json:"path"`
}

func pieceInfo(space string, p fabric.Piece) PieceInfo {
	return PieceInfo{Space: space, Name: p.Name, ID: p.ID, Summary: p.Summary, Path: scratch.PiecePath(space, p.Name)}
}

// PieceContent is what a new piece holds. A nil cell is {}.
type PieceContent struct {
	Input, Result *fabric.Value
	// Source, if not nil, is the content of main.js. It computes the result.
	Source []byte
	// Labels, if not nil, is an object with a CFC label view under input, result or both.
	Labels *fabric.Value
}

// NewPiece creates a piece, and its space if needed.
func (c *Client) NewPiece(ctx context.Context, space, name string, content PieceContent) (PieceInfo, error) {
	if err := errors.Join(layout.CheckName(space), layout.CheckName(name)); err != nil {
		return PieceInfo{}, err
	}
	piece := fabric.NewPiece{ID: fabric.NewPieceID(), Name: name, Input: content.Input, Result: content.Result}
	if content.Source != nil {
		code, err := layout.SourceText(content.Source)
		if err != nil {
			return PieceInfo{}, err
		}
		piece.Source = layout.Uninstalled(code)
	}
	if content.Labels != nil {
		var err error
		piece.Labels, err = cfc.LabelsCell(content.Labels)
		if err != nil {
			return PieceInfo{}, err
		}
	}
	if err := c.commit(ctx, fabric.Commit{Space: space, CreateSpace: true, Create: []fabric.NewPiece{piece}}); err != nil {
		return PieceInfo{}, withPatternDetail(err)
	}
	created, err := c.store.Piece(ctx, fabric.PieceKey{Space: space, ID: piece.ID})
	return pieceInfo(space, created), err
}

// RemovePiece deletes a piece with all that it holds.
func (c *Client) RemovePiece(ctx context.Context, space, name string) error {
	piece, err := c.store.Piece(ctx, fabric.PieceKey{Space: space, Name: name})
	if err != nil {
		return err
	}
	return c.commit(ctx, fabric.Commit{Space: space, Delete: []fabric.PieceID{piece.ID}})
}

// commit goes through the coordinator, which settles an unknown outcome.
func (c *Client) commit(ctx context.Context, commit fabric.Commit) error {
	_, err := ask[messages.Done](ctx, c.engine, messages.OpPut, func(s *messages.Slot) messages.Request {
		return &messages.Apply{Slot: s, Commit: commit}
	})
	return err
}

// Pieces lists a space's pieces or, for the empty name, those of all spaces.
func (c *Client) Pieces(ctx context.Context, space string) ([]PieceInfo, error) {
	if err := c.connectSpace(ctx, space); err != nil {
		return nil, err
	}
	spaces, err := c.store.Spaces(ctx)
	if err != nil {
		return nil, err
	}
	spaces = slices.DeleteFunc(spaces, func(s fabric.Space) bool { return !c.opts.reaches(s.Name) || space != "" && s.Name != space })
	if len(spaces) == 0 && space != "" {
		return nil, fmt.Errorf("space %s %w; list all spaces' pieces by naming none", space, fabric.ErrNotFound)
	}
	infos := []PieceInfo{}
	for _, s := range spaces {
		pieces, err := c.store.Pieces(ctx, s.Name)
		if err != nil {
			return nil, err
		}
		for _, p := range pieces {
			infos = append(infos, pieceInfo(s.Name, p))
		}
	}
	return infos, nil
}
