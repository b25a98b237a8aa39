package layout

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
)

// WriteTarget returns where a write to a location goes: there, or to the input
// for a key that a pattern exposes. It fails for a read-only location.
func WriteTarget(src Source, at Location) (Location, error) {
	if reserved, _, err := at.reservedIn(src); err != nil {
		return at, err
	} else if reserved || !at.Role.InCell() && !at.Role.takesText() {
		return at, Denied(at)
	}
	if at.Role == Document {
		pattern, err := PatternAt(src, at)
		return at, cmp.Or(err, pattern.checkRemoteWrite(Location{Path: fabric.Path{fsKey}}))
	} else if at.Cell != fabric.Result {
		return at, nil
	}
	switch pattern, err := PatternAt(src, at); {
	case err != nil || !pattern.Live():
		return at, cmp.Or(err, pattern.checkRemoteWrite(at))
	case len(at.Path) == 0 || !pattern.Exposes(at.Path[0]):
		return at, ErrComputed
	}
	at.Cell = fabric.Input
	return at, nil
}

// CheckChangeable fails for a file that cannot be written, or a directory in
// which nothing can be created.
func CheckChangeable(src Source, at Location) error {
	if at.Role == Root || at.Role == PiecesDir || at.Role == PieceDir || at.Role == SourceDir {
		return nil
	}
	_, err := WriteTarget(src, at)
	if errors.Is(err, ErrComputed) && at.Role == Value && len(at.Path) == 0 {
		return nil // for its exposed keys
	}
	return err
}

// CheckDraft keeps drafts out of a computed directory. Beside the exposed keys,
// it admits one that is created exclusively, as temporary files are.
func CheckDraft(src Source, dir Location, exclusive bool) error {
	if dir.Cell != fabric.Result || len(dir.Path) == 0 && exclusive {
		return nil
	}
	_, err := WriteTarget(src, dir)
	return err
}

// Denied explains why nothing can be written at a location.
func Denied(at Location) error {
	if reserved, _ := at.reserved(); reserved {
		return fmt.Errorf("%w: the key is reserved; edit it in %s.json", ErrDenied, at.Cell)
	}
	if at.Role == SourcePart {
		return errRemoteSource()
	}
	if at.Role == Tool {
		return fmt.Errorf("%w: a tool is run, not written; try its --help", ErrDenied)
	}
	return fmt.Errorf("%w: this part of the tree is generated; data lives under pieces/NAME/input and result", ErrDenied)
}

// Error is a kind of refusal by the tree's rules.
type Error string

func (e Error) Error() string { return string(e) }

// Refusals that the data model has no name for.
const (
	ErrCrossCell Error = "this cannot be renamed to there in one step; copy it"
	ErrDenied    Error = "not permitted"
	ErrComputed  Error = "the value is computed; change the piece's input, or a key that its source exposes"
)
