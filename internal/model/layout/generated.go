package layout

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Catalog is a space's pieces, with the files generated from them.
type Catalog struct {
	Pieces      []fabric.Piece
	list, index *fabric.Value
}

// NewCatalog takes time in proportion to the number of pieces.
func NewCatalog(pieces []fabric.Piece) *Catalog {
	list, index := make([]*fabric.Value, len(pieces)), make([]fabric.Member, len(pieces))
	for i, p := range pieces {
		name, id := Escape(p.Name), string(p.ID)
		index[i] = field(name, id)
		list[i] = withPatternRef(p, field("id", id), field("name", name), field("summary", p.Summary),
			field("entityPath", EntitiesDir.FixedName()+"/"+Escape(id)))
	}
	return &Catalog{Pieces: pieces, list: fabric.NewArray(list...), index: fabric.NewObject(index...)}
}

// Named finds a piece.
func (c *Catalog) Named(name string) (fabric.Piece, bool) {
	i, found := slices.BinarySearchFunc(c.Pieces, name, func(p fabric.Piece, name string) int { return cmp.Compare(p.Name, name) })
	if !found {
		return fabric.Piece{}, false
	}
	return c.Pieces[i], true
}

// Footprint estimates the bytes of memory that the catalog holds.
func (c *Catalog) Footprint() int { return c.list.Footprint() + 2*c.index.Footprint() }

func field(key, text string) fabric.Member {
	return fabric.Member{Key: key, Value: fabric.NewString(text)}
}

func withPatternRef(p fabric.Piece, fields ...fabric.Member) *fabric.Value {
	if p.Pattern != "" {
		source := fabric.NewObject(field("ref", "cf:pattern:"+p.Pattern), field("entry", cmp.Or(p.PatternEntry, "/"+SourceFile.FixedName())))
		ref := fabric.NewObject(field("identity", p.Pattern), field("symbol", cmp.Or(p.PatternSymbol, "default")), fabric.Member{Key: "source", Value: source})
		fields = append(fields, fabric.Member{Key: "patternRef", Value: ref})
	}
	return fabric.NewObject(fields...)
}

// entityID accepts the ID of a piece's stored document too.
func entityID(id string) fabric.PieceID { return fabric.PieceID(strings.TrimPrefix(id, "of:")) }

func statGenerated(src Source, at Location) (Entry, error) {
	entry := Entry{Location: at, Kind: at.Role.generatedKind(), ModTime: src.ListChanged(at.Space)}
	switch at.Role {
	case SpaceIndex:
		spaces, err := src.Spaces()
		fields := make([]fabric.Member, len(spaces))
		for i, space := range spaces {
			fields[i] = field(space.Name, space.DID)
		}
		entry.Content = viewContent(fabric.NewObject(fields...))
		return entry, err
	case SpaceDir, SpaceMeta:
		space, err := src.Space(at.Space)
		entry.ModTime = src.ListChanged("")
		if at.Role == SpaceMeta {
			entry.Content = viewContent(fabric.NewObject(field("did", space.DID), field("name", space.Name)))
		}
		return entry, err
	case PieceList, PieceIndex:
		catalog, err := src.Catalog(at.Space)
		if err != nil {
			return entry, err
		}
		entry.Content = viewContent(catalog.list)
		if at.Role == PieceIndex {
			entry.Content = viewContent(catalog.index)
		}
	case PieceDir, PieceMeta:
		piece, err := src.Piece(fabric.PieceKey{Space: at.Space, ID: at.Piece})
		entry.ModTime = cmp.Or(piece.Modified, entry.ModTime)
		if at.Role == PieceMeta {
			id := string(piece.ID)
			entry.Content = viewContent(withPatternRef(piece,
				field("id", id), field("entityId", id), field("name", cmp.Or(piece.Title, piece.Name))))
		}
		return entry, err
	default:
	}
	return entry, nil
}

// IsDirectory reports whether the role is that of a generated directory.
func (r Role) IsDirectory() bool {
	return r == Root || r == SpaceDir || r == PiecesDir || r == EntitiesDir || r == PieceDir || r == SourceDir || r == CallDir
}

func (r Role) generatedKind() Kind {
	if r.IsDirectory() {
		return Dir
	}
	return File
}
