package merkle

import (
	"bytes"
	"cmp"
	"regexp"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// Piece is one with its cells. One that has only an ID marks its removal.
type Piece struct {
	ID   fabric.PieceID
	Name string
	fabric.Description
	Pattern string
	// cells are in the order of fabric.CellNames. One that holds {} has no object.
	cells [5]Hash
}

// Exists is false for one that is absent or removed.
func (p Piece) Exists() bool { return p.Name != "" }

// Written reports whether a cell holds more than {}.
func (p Piece) Written(name fabric.CellName) bool { return p.cell(name) != Hash{} }

func (p Piece) cell(name fabric.CellName) Hash {
	if i := slices.Index(fabric.CellNames(), name); i >= 0 {
		return p.cells[i]
	}
	return Hash{}
}

func (p Piece) key() string { return string(p.ID) }

func (Piece) measure() Ref { return Ref{Count: 1} }

func (p Piece) encode(w *writer) {
	w.texts(string(p.ID), p.Name, p.Title, p.Summary, p.Pattern)
	for _, cell := range p.cells {
		w.child(cell)
	}
}

func decodePiece(r *reader) Piece {
	p := Piece{ID: fabric.PieceID(r.text()), Name: r.text(), Description: fabric.Description{Title: r.text(), Summary: r.text()}, Pattern: r.text()}
	for i := range p.cells {
		p.cells[i] = r.child()
	}
	return p
}

type pieceName struct {
	name string
	id   fabric.PieceID
}

func (n pieceName) key() string { return n.name }

func (pieceName) measure() Ref { return Ref{Count: 1} }

func (n pieceName) encode(w *writer) { w.texts(n.name, string(n.id)) }

func (g *Graph) pieces() trie[Piece] { return trie[Piece]{g, piecesKind, g.cache.pieces, decodePiece} }

func (g *Graph) names() trie[pieceName] {
	return trie[pieceName]{g, namesKind, g.cache.names, func(r *reader) pieceName { return pieceName{r.text(), fabric.PieceID(r.text())} }}
}

// Pieces returns a root's, in no order.
func (g *Graph) Pieces(root Root) []Piece {
	return slices.DeleteFunc(g.pieces().all(root.Pieces), func(p Piece) bool { return !p.Exists() })
}

// Piece returns the one with an ID.
func (g *Graph) Piece(root Root, id fabric.PieceID) Piece {
	p, _ := g.pieces().get(root.Pieces, string(id))
	return p
}

// PieceNamed returns the one with a name.
func (g *Graph) PieceNamed(root Root, name string) Piece {
	named, _ := g.names().get(root.Names, name)
	return g.Piece(root, named.id)
}

func (g *Graph) cellText(hash Hash) []byte {
	if hash == (Hash{}) {
		return []byte("{}")
	}
	return g.open(hash, cellKind).rest
}

// Value returns that of a piece's cell. It has no times.
func (g *Graph) Value(p Piece, name fabric.CellName) *fabric.Value {
	value, err := fabric.Parse(g.cellText(p.cell(name)))
	if err != nil {
		g.fail(errMalformed())
		return fabric.NewObject()
	}
	return value
}

// State returns a piece with all its values, or nil if it does not exist.
func (g *Graph) State(p Piece) *scratch.State {
	if !p.Exists() {
		return nil
	}
	state := &scratch.State{Name: p.Name, Cells: map[fabric.CellName]fabric.Cell{}}
	for _, name := range fabric.CellNames() {
		state.Cells[name] = fabric.Cell{Value: g.Value(p, name)}
	}
	return state
}

// PutPiece reverses State.
func (g *Graph) PutPiece(id fabric.PieceID, state *scratch.State) Piece {
	if state == nil {
		return Piece{}
	}
	g.spillIfLarge()
	p := Piece{ID: id, Name: state.Name, Description: fabric.Describe(state.Value(fabric.Result)), Pattern: fabric.PatternOf(state.Value(fabric.Source))}
	for i, name := range fabric.CellNames() {
		if text := state.Value(name).AppendJSON(nil); string(text) != "{}" {
			p.cells[i] = g.put(&writer{kind: cellKind, payload: text})
		}
	}
	return p
}

// WithPieces returns a root in which some IDs have other pieces, or none. One that takes another's name replaces that.
func (g *Graph) WithPieces(root Root, edits map[fabric.PieceID]Piece) Root {
	pieces, names := map[string]Piece{}, map[string]pieceName{}
	for id, p := range edits {
		pieces[string(id)] = p
		if old := g.Piece(root, id); old.Exists() && old.Name != p.Name {
			names[old.Name] = pieceName{}
		}
	}
	for id, p := range edits {
		holder := g.PieceNamed(root, p.Name)
		if !p.Exists() || holder.ID == id {
			continue
		}
		names[p.Name] = pieceName{p.Name, id}
		if _, edited := edits[holder.ID]; holder.Exists() && !edited {
			pieces[string(holder.ID)] = Piece{}
		}
	}
	root.Pieces, root.Names = g.pieces().with(root.Pieces, pieces), g.names().with(root.Names, names)
	return root
}

// DiffPieces calls visit for each piece that differs.
func (g *Graph) DiffPieces(from, to Root, visit func(id fabric.PieceID, was, now Piece)) {
	g.pieces().diff(from.Pieces, to.Pieces, func(id string, was, now Piece) {
		if was.Exists() || now.Exists() {
			visit(fabric.PieceID(id), was, now)
		}
	})
}

// WithNewIDs returns a root in which some pieces have other IDs. The links to them that name no space follow.
func (g *Graph) WithNewIDs(root Root, ids map[fabric.PieceID]fabric.PieceID) Root {
	if len(ids) == 0 {
		return root
	}
	link, id := regexp.MustCompile(`"link@1":\{[^{}]*\}`), regexp.MustCompile(`("id":"(?:of:)?)([^"]*)`)
	relink := func(body []byte) []byte {
		match := id.FindSubmatch(body)
		if match == nil || ids[fabric.PieceID(match[2])] == "" || bytes.Contains(body, []byte(`"space":`)) {
			return body
		}
		return bytes.Replace(body, match[0], slices.Concat(match[1], []byte(ids[fabric.PieceID(match[2])])), 1)
	}
	edits := map[fabric.PieceID]Piece{}
	for _, p := range g.Pieces(root) {
		for i, cell := range p.cells {
			if text := g.cellText(cell); link.Match(text) {
				p.cells[i] = g.put(&writer{kind: cellKind, payload: link.ReplaceAllFunc(text, relink)})
			}
		}
		edits[p.ID], p.ID = Piece{}, cmp.Or(ids[p.ID], p.ID)
		edits[p.ID] = p
	}
	return g.WithPieces(root, edits)
}
