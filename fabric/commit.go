package fabric

import (
	"errors"
	"slices"
	"time"
)

// Commit is an atomic batch of changes to one space. Its parts apply in the
// order of the fields.
type Commit struct {
	// ID is stored with the changes. A second commit with the same ID fails
	// with ErrRejected.
	ID    OpID
	Space string
	// CreateSpace creates the space unless it exists.
	CreateSpace bool
	// Create adds pieces. An ID or name in use is ErrExists.
	Create []NewPiece
	// Edits holds at most one edit per cell.
	Edits  []Edit
	Rename []PieceName
	Delete []PieceID
	// File is for a Backend that has Files.
	File FileOp
	// Invoke is for a Backend whose server runs patterns. A commit with it has nothing else.
	Invoke *Invocation
	// Fence, if it has a number, is for a Backend that has Locks. The commit fails
	// with ErrSessionLost unless that session is still active.
	Fence Session
	// By is recorded with the changes, by a Backend that has History.
	By Author
}

// Invocation calls a handler. It is committed once the handler's effect is.
type Invocation struct {
	Piece   PieceID
	Handler string
	Event   *Value
}

// NewPiece is a piece to create. A nil cell is {}.
type NewPiece struct {
	ID                            PieceID
	Name                          string
	Input, Result, Source, Labels *Value
}

// PieceName gives a piece a new name.
type PieceName struct {
	ID   PieceID
	Name string
}

// Edit patches one cell.
type Edit struct {
	// Base is the revision that the patches were written against. It need
	// not be the newest: the edit conflicts only if a later change touched
	// one of Reads, or displaced a path that the patches name.
	Base    Cell
	Reads   []Path
	Patches []Patch
}

// ConflictError reports an edit that conflicts with another writer's later change.
type ConflictError struct {
	Cell CellRef
	// Missed leads from the edit's base to the newest revision. It is empty
	// if the store no longer has all of those changes.
	Missed []Change
}

func (e *ConflictError) Error() string { return ErrConflict.Error() }

func (e *ConflictError) Unwrap() error { return ErrConflict }

// Rebase is the part of Commit that all stores share. Given every change to
// the cell since the edit's base, it returns the value after the edit and the
// change to record, which lacks only Seq and Op. The change's time is now, or
// later if the clock has gone back.
func (e Edit) Rebase(missed []Change, now time.Time) (before Cell, after *Value, change Change, err error) {
	conflict := &ConflictError{Cell: e.Base.Ref, Missed: missed}
	before = e.Base
	for _, m := range missed {
		if slices.ContainsFunc(m.Patches, e.conflictsWith) {
			return before, nil, change, conflict
		}
		if before, err = before.Advance(m); err != nil {
			return before, nil, change, err
		}
	}
	ref := before.Ref
	change = Change{Kind: CellChanged, Space: ref.Space, Piece: ref.Piece, Cell: ref.Name, Previous: before.Version}
	change.Time = time.Unix(0, max(now.UnixNano(), before.Value.changed+1))
	after, change.Patches, err = before.Value.Apply(e.Patches, change.Time)
	if len(missed) > 0 && errors.Is(err, ErrInvalid) {
		err = conflict
	}
	return before, after, change, err
}

func (e Edit) conflictsWith(earlier Patch) bool {
	return slices.ContainsFunc(e.Reads, earlier.Touches) ||
		slices.ContainsFunc(e.Patches, func(p Patch) bool {
			return earlier.displaces(p.Path) || (p.Op == Move && earlier.displaces(p.From))
		})
}

// ChangeKind says what a Change is about.
type ChangeKind string

// The kinds of change.
const (
	SpaceCreated ChangeKind = "space-created"
	SpaceRemoved ChangeKind = "space-removed"
	PieceCreated ChangeKind = "piece-created"
	// PieceChanged is a new name, description or pattern.
	PieceChanged ChangeKind = "piece-changed"
	PieceDeleted ChangeKind = "piece-deleted"
	CellChanged  ChangeKind = "cell-changed"
	FilesChanged ChangeKind = "files-changed"
	// Hidden stands for a change that this view of the store does not show: one
	// in a scratch layer, or underneath one. It has only Seq and Op.
	Hidden ChangeKind = "hidden"
)

// Change is one entry of the change feed.
type Change struct {
	Seq   Seq
	Op    OpID
	Time  time.Time
	Kind  ChangeKind
	Space string
	Piece PieceID
	// Name is the piece's name, for the three piece kinds.
	Name string

	// For CellChanged, Patches lead from version Previous to version Seq.
	Cell     CellName
	Previous Seq
	Patches  []Patch
	// Files is set for FilesChanged.
	Files *FileChange
	// By is set by a Backend that has History.
	By Author
}

// Ref returns the cell of a CellChanged.
func (c Change) Ref() CellRef { return CellRef{c.Space, c.Piece, c.Cell} }

// Advance returns the revision that follows from a change, or ErrCompacted if
// the change does not start from this revision.
func (c Cell) Advance(change Change) (Cell, error) {
	if change.Previous != c.Version {
		return c, ErrCompacted
	}
	value, _, err := c.Value.Apply(change.Patches, change.Time)
	return Cell{Ref: c.Ref, Version: change.Seq, Value: value}, err
}

// NothingApplied reports whether an error from Commit promises that the commit
// did not land.
func NothingApplied(err error) bool {
	var kind Error
	return errors.As(err, &kind)
}
