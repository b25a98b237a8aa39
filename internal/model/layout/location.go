package layout

import (
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Role is the part that a file plays in the tree. The numbers are shared with
// the process that takes a mount over: add new roles at the end.
type Role uint8

// The roles, with an example of each.
const (
	Root        Role = iota // /
	Status                  // .status
	Errors                  // .errors
	Unsynced                // .sync, not listed
	SpaceIndex              // .spaces.json
	SpaceDir                // home/
	SpaceMeta               // home/space.json
	PiecesDir               // home/pieces/
	EntitiesDir             // home/entities/
	PieceList               // home/pieces/pieces.json
	PieceIndex              // home/pieces/.index.json
	PieceDir                // home/pieces/todo/
	PieceMeta               // todo/meta.json
	Value                   // todo/input/title
	View                    // todo/input/title.json
	Draft                   // todo/sedAb12
	SourceDir               // todo/.src/
	SourceFile              // todo/.src/main.js
	SourceLog               // todo/.src/error.log
	Callables               // todo/.handlers
	Handler                 // todo/result/addItem.handler
	Tool                    // todo/result/search.tool
	CallDir                 // todo/result/search.tool.call/, not listed
	CallResult              // todo/result/search.tool.call/e30
	Document                // note/index.md
	FilesDir                // home/files/, which is not this package's to show
	PromisesDir             // .promises/, likewise
	SourcePart              // demo/.src/lib/util.ts, of a remote piece
	TreeDir                 // the top directory of any further tree
)

const pieceListName = "pieces.json"

// SnapshotsName is that of the directory in each space that has its snapshots.
const SnapshotsName = ".snapshots"

// FixedName returns the name of a role that has only one.
func (r Role) FixedName() string {
	names := [...]string{
		Status: ".status", Errors: ".errors", Unsynced: ".sync", SpaceIndex: ".spaces.json",
		SpaceMeta: "space.json", PiecesDir: "pieces", EntitiesDir: "entities",
		PieceList: pieceListName, PieceIndex: ".index.json", PieceMeta: "meta.json",
		SourceDir: ".src", SourceFile: "main.js", SourceLog: "error.log", Callables: ".handlers", FilesDir: "files",
		PromisesDir: ".promises", TreeDir: "",
	}
	return names[r]
}

// Step returns the step to a role that has only one name.
func (r Role) Step() Step { return Step{r, r.FixedName()} }

// fixedChildren returns the generated entries of a directory.
func (r Role) fixedChildren() []Role {
	switch r {
	case Root:
		return []Role{Status, Errors, Unsynced, SpaceIndex}
	case SpaceDir:
		return []Role{SpaceMeta, PiecesDir, EntitiesDir}
	case PiecesDir:
		return []Role{PieceList, PieceIndex}
	case PieceDir:
		return []Role{PieceMeta, SourceDir, Callables}
	case SourceDir:
		return []Role{SourceFile, SourceLog}
	default:
		return nil
	}
}

// InCell reports whether the role shows stored data.
func (r Role) InCell() bool { return r == Value || r == View || r == Draft }

// Step leads from a directory to one of its entries. Key is the name of the
// space, the ID of the piece, the name of the cell, or the JSON key.
type Step struct {
	Role Role
	Key  string
}

// Location is what a path in the tree refers to. It need not exist.
type Location struct {
	Role  Role
	Space string
	Piece fabric.PieceID
	Cell  fabric.CellName
	Path  fabric.Path
}

// Ref returns the cell. Outside a cell, the fields that do not apply are empty.
func (l Location) Ref() fabric.CellRef {
	return fabric.CellRef{Space: l.Space, Piece: l.Piece, Name: l.Cell}
}

// Child returns the location one step down.
func (l Location) Child(step Step) Location {
	l.Path = slices.Clip(l.Path)
	l.Descend(step)
	return l
}

// Descend moves one step down, and may write to the spare capacity of Path.
func (l *Location) Descend(step Step) {
	switch {
	case step.Role == SpaceDir:
		l.Space = step.Key
	case step.Role == PieceDir:
		l.Piece = fabric.PieceID(step.Key)
	case step.Role == Draft:
		l.Cell, l.Path = fabric.Drafts, fabric.Path{l.fromPiece().Child(step.Key).Pointer()}
	case step.Role == SourceFile:
		l.Cell, l.Path = fabric.Source, fabric.Path{codeKey}
	case step.Role == SourcePart && l.Role == SourceDir:
		l.Cell, l.Path = fabric.Source, fabric.Path{filesKey, step.Key}
	case step.Role == Document:
		l.Cell = fabric.Input
	case l.Role == CallDir || l.Role == SourcePart:
		l.Path = append(l.Path, step.Key)
	case step.Role == Handler || step.Role == Tool || step.Role == CallDir:
		l.Cell, l.Path = fabric.Source, fabric.Path{step.Key}
	case step.Role.InCell() && l.Role == PieceDir:
		l.Cell = fabric.CellName(step.Key)
	case step.Role.InCell():
		l.Path = append(l.Path, step.Key)
	}
	l.Role = step.Role
}

// fromPiece returns the keys of the steps from the piece's directory.
func (l Location) fromPiece() fabric.Path {
	switch {
	case l.Role == SourceDir:
		return fabric.Path{SourceDir.FixedName()}
	case l.Cell == "":
		return nil
	}
	return StepKeys(l.Cell, l.Path)
}

// StepKeys returns the keys of the steps from a piece's directory to the file
// that shows path of the cell.
func StepKeys(cell fabric.CellName, path fabric.Path) fabric.Path {
	if cell != fabric.Drafts {
		return slices.Concat(fabric.Path{string(cell)}, path)
	}
	if len(path) == 0 {
		return nil
	}
	return fabric.ParsePointer(path[0])
}

// PathInPiece returns the file that shows path of the cell, relative to the
// piece's directory.
func PathInPiece(cell fabric.CellName, path fabric.Path) string {
	if cell == fabric.Source {
		return SourceDir.FixedName() + "/" + SourceFile.FixedName()
	}
	names := StepKeys(cell, path)
	for i, key := range names {
		if i > 0 && (cell != fabric.Drafts || i < len(names)-1) {
			names[i] = KeyName(key)
		}
	}
	return strings.Join(names, "/")
}

// reserved reports whether the location is a cell's top-level key that Common
// Fabric keeps for itself, and whether that key shows as a read-only view.
func (l Location) reserved() (reserved, shown bool) {
	if l.Role != Value && l.Role != View || len(l.Path) == 0 {
		return false, false
	}
	return reservedKey(l.Path[0]), l.Path[0] == "$UI" && len(l.Path) == 1 && l.Role == View
}

// reservedIn is reserved, but for the name of a remote piece, which is an ordinary key of its result.
func (l Location) reservedIn(src Source) (reserved, shown bool, err error) {
	if reserved, shown = l.reserved(); reserved && l.Cell == fabric.Result && l.Path[0] == nameKey {
		pattern, err := PatternAt(src, l)
		return !pattern.Remote(), shown, err
	}
	return reserved, shown, nil
}

const nameKey = "$NAME"

func reservedKey(key string) bool {
	return key == "$UI" || key == nameKey || key == "$TYPE" || key == fsKey
}

// takesText reports whether a file of the role is written without being a value.
func (r Role) takesText() bool { return r == SourceFile || r == Handler || r == Document }

// Sibling returns the address of another cell of the piece.
func (l Location) Sibling(name fabric.CellName) fabric.CellRef {
	return fabric.CellRef{Space: l.Space, Piece: l.Piece, Name: name}
}

// FixedNames returns the names of a directory's generated entries.
func (r Role) FixedNames() (names []string) {
	for _, child := range r.fixedChildren() {
		names = append(names, child.FixedName())
	}
	return names
}
