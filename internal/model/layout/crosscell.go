package layout

import (
	"cmp"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// crossCellRename is a rename between two cells that are shown, or between two pieces.
// Labels cannot follow it, so it fails if either piece gets its first label meanwhile.
type crossCellRename struct {
	Rename
	labels []fabric.Cell
	// source is the piece that the value leaves, if it is not the one that it enters.
	source *Live
}

// crosses reports whether a rename does more than save a draft in its own piece.
func crosses(from, to Location) bool {
	return from.Piece != to.Piece || from.Cell != to.Cell && from.Role != Draft && to.Role != Draft
}

// cross returns ErrCrossCell for a rename that cannot be one commit, which makes mv copy instead.
func (r Rename) cross(src Source) (Planner, error) {
	from, to := r.From.Location, r.To.Location
	if r.Labelled || from.Space != to.Space || len(from.Path) == 0 || to.Role == Draft {
		return nil, ErrCrossCell
	}
	c := crossCellRename{Rename: r}
	for _, at := range slices.CompactFunc([]Location{to, from}, func(a, b Location) bool { return a.Piece == b.Piece }) {
		labels, err := src.Cell(at.Sibling(fabric.Labels))
		pattern, failed := PatternAt(src, at)
		if err = cmp.Or(err, failed); err != nil {
			return nil, err
		} else if labels.Value.Len() > 0 || pattern.Remote() {
			return nil, ErrCrossCell
		}
		c.labels = append(c.labels, labels)
	}
	if from.Piece == to.Piece {
		return c, nil
	}
	live, err := LiveAt(src, from)
	c.source = &live
	return c, err
}

func (c crossCellRename) Plan() (fabric.Commit, error) {
	commit, err := c.Rename.Plan()
	for _, labels := range c.labels {
		commit.Edits = append(commit.Edits, Unchanged(labels))
	}
	if c.source != nil && !PatternIn(c.source.Source.Value).Live() {
		commit.Edits = append(commit.Edits, Unchanged(c.source.Source))
	}
	return commit, err
}

// leftPiece returns the live piece that a mutation takes a value from, besides its own.
func leftPiece(planner Planner) *Live {
	switch p := planner.(type) {
	case Insert:
		return leftPiece(p.Planner)
	case Reset:
		return leftPiece(p.Planner)
	case crossCellRename:
		if p.source != nil && PatternIn(p.source.Source.Value).Live() {
			return p.source
		}
	}
	return nil
}

// anchored names the piece in the links that mean "this one", for a value that leaves it.
func anchored(v *fabric.Value, piece fabric.PieceID) *fabric.Value {
	if !v.IsContainer() {
		return v
	}
	var (
		members []fabric.Member
		changed bool
	)
	if isLink(v) {
		if LinkBody(v).Get("id") != nil {
			return v
		}
		members = append(members, field("id", string(piece)))
		for key, value := range LinkBody(v).All() {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
		return linkOf(members)
	}
	var values []*fabric.Value
	for key, value := range v.All() {
		next := anchored(value, piece)
		members, values, changed = append(members, fabric.Member{Key: key, Value: next}), append(values, next), changed || next != value
	}
	switch {
	case !changed:
		return v
	case v.Kind() == fabric.Array:
		return fabric.NewArray(values...)
	}
	return fabric.NewObject(members...)
}
