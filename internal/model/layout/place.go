package layout

import "github.com/fabricfs/fabricfs/fabric"

// Place returns the step that a name in a directory stands for, whether or not
// anything is there. Only a piece must exist to have one.
func Place(src Source, dir Location, name string) (Step, error) {
	if dir.Role == SourceDir || dir.Role == SourcePart {
		pattern, err := PatternAt(src, dir)
		isLog := dir.Role == SourceDir && name == SourceLog.FixedName() && pattern.Files().Get(name) == nil
		if err != nil || pattern.Remote() && !isLog {
			return Step{SourcePart, Unescape(name)}, err
		}
	}
	for _, role := range dir.Role.fixedChildren() {
		if name == role.FixedName() {
			return Step{role, name}, nil
		}
	}
	switch dir.Role {
	case Root:
		if name == PromisesDir.FixedName() {
			return Step{}, ErrDenied
		}
		return Step{SpaceDir, Unescape(name)}, nil
	case PiecesDir, EntitiesDir:
		piece, err := src.Piece(pieceKey(dir, name))
		return Step{PieceDir, string(piece.ID)}, err
	case PieceDir:
		return placeInPiece(src, dir, name)
	case SourceDir, Draft:
		return Step{Draft, name}, nil
	case CallDir:
		return placeInCall(dir, name)
	case Value:
		return placeInValue(src, dir, name)
	default:
		return Step{}, fabric.ErrNotFound
	}
}

// MountFile returns the step to a file about the mount, which is in its root even if that is a space.
func MountFile(name string) (Step, bool) {
	for _, role := range [...]Role{Status, Errors, Unsynced} {
		if name == role.FixedName() {
			return role.Step(), true
		}
	}
	return Step{}, false
}

func pieceKey(dir Location, name string) fabric.PieceKey {
	if dir.Role == EntitiesDir && name != emptyName {
		return fabric.PieceKey{Space: dir.Space, ID: entityID(Unescape(name))}
	}
	return fabric.PieceKey{Space: dir.Space, Name: Unescape(name)}
}

func placeInPiece(src Source, dir Location, name string) (Step, error) {
	if step := parseName(nil, name); step.Key == string(fabric.Input) || step.Key == string(fabric.Result) {
		return step, nil
	}
	pattern, err := PatternAt(src, dir)
	if document := pattern.DocumentName(); document == name {
		return Step{Document, name}, err
	} else if callable, ok := pattern.place(name); ok && document != "" {
		return callable, err
	}
	return Step{Draft, name}, err
}

func placeInValue(src Source, dir Location, name string) (Step, error) {
	cell, err := src.Cell(dir.Ref())
	if err != nil {
		return Step{}, err
	}
	container := cell.Value.At(dir.Path)
	if container == nil || KindOf(Value, container) != Dir {
		return Step{}, fabric.ErrStale
	}
	step := parseName(container, name)
	if dir.Cell == fabric.Result && len(dir.Path) == 0 {
		pattern, err := PatternAt(src, dir)
		if callable, ok := pattern.place(name); ok || err != nil {
			return callable, err
		}
		if pattern.Live() && container.Get(step.Key) == nil && !pattern.Exposes(step.Key) {
			return Step{Draft, name}, nil
		}
	}
	if _, isIndex := fabric.ParseIndex(step.Key); container.Kind() == fabric.Array && !isIndex {
		return Step{Draft, name}, nil
	}
	return step, nil
}
