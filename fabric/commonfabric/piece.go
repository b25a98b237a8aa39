package commonfabric

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

const (
	maxSourceFiles = 1000
	// maxSchemaParts bounds a schema whose references are written out.
	maxSchemaParts = 10_000
)

// rootOf returns where a cell's value is stored. A document that is no piece has only a result.
func (r *readPass) rootOf(piece key, cell fabric.CellName) (root place, ok bool) {
	if cell == fabric.Result {
		return valueOf(piece), true
	}
	l, isLink := r.linkIn(piece, r.get(place{piece, fabric.Path{"argument"}}))
	if !isLink || l.foreign {
		return root, false
	}
	return r.resolveParents(l.place, new(int))
}

// cells returns a piece's cells but its drafts, or nil if there is no such document.
func (r *readPass) cells(piece key) map[fabric.CellName]*fabric.Value {
	if r.document(piece) == nil {
		return nil
	}
	cells, views := map[fabric.CellName]*fabric.Value{}, []fabric.Member{}
	remote := layout.Remote{Document: piece.ID, IsPiece: isPiece(r.document(piece)), Files: r.sources(piece)}
	for _, name := range [...]fabric.CellName{fabric.Input, fabric.Result} {
		var value, labels *fabric.Value
		if root, ok := r.rootOf(piece, name); ok {
			leave := r.enterCell(piece, name)
			value, labels = r.show(root)
			leave()
			if views = append(views, member(string(name), labels)); name == fabric.Input && len(root.path) == 1 {
				remote.Input = root.ID
			}
		}
		cells[name] = cmp.Or(value, fabric.NewObject())
	}
	// Labels that cannot be read are none, and so fail-closed.
	labels, _ := cfc.LabelsCell(fabric.NewObject(views...))
	cells[fabric.Labels] = cmp.Or(labels, fabric.NewObject())

	defer r.enterCell(piece, fabric.Result)()
	root, _ := r.followStructuralLinks(valueOf(piece))
	for name, value := range cells[fabric.Result].All() {
		if at, _ := r.followStructuralLinks(root.child(name)); isStream(value) {
			remote.Handlers = append(remote.Handlers, member(name, r.payloadSchema(piece, name)))
			cells[fabric.Result] = with(cells[fabric.Result], fabric.Path{name}, memory.Object("/handler", fabric.NewString(name)))
		} else if at.key != piece && isComputed(at.key) {
			remote.Computed = append(remote.Computed, name)
		}
	}
	remote.DocumentType = layout.RemoteDocumentType(cells[fabric.Result])
	cells[fabric.Source] = remote.Cell()
	return cells
}

func isStream(v *fabric.Value) bool {
	return v.Len() == 1 && v.Get("$stream").Equal(fabric.NewBool(true))
}

// isComputed covers schemas too, which are named by their content.
func isComputed(doc key) bool { return !strings.HasPrefix(doc.ID, "of:") }

// describe needs only the piece's own document, its name and its summary.
func (r *readPass) describe(piece key) fabric.Piece {
	identity := r.document(piece).Get("patternIdentity")
	p := fabric.Piece{ID: pieceID(piece.ID), Pattern: text(identity.Get("identity")), PatternSymbol: text(identity.Get("symbol"))}
	_, title := r.resolve(valueOf(piece).child("$NAME"))
	_, summary := r.resolve(valueOf(piece).child("summary"))
	p.Title, p.Summary = text(title), text(summary)
	if p.Pattern != "" {
		p.PatternEntry = text(r.peek(valueOf(causedBy("pattern:" + p.Pattern)).child("filename")))
	}
	return p
}

// sources returns the authored files as a tree of objects. The runtime's own have no leading slash.
func (r *readPass) sources(piece key) (files *fabric.Value) {
	identity := text(r.document(piece).Get("patternIdentity").Get("identity"))
	if identity == "" {
		return nil
	}
	queue := []place{valueOf(causedBy("pattern:" + identity))}
	for i := 0; i < min(len(queue), maxSourceFiles); i++ {
		source := r.peek(queue[i])
		name, authored := strings.CutPrefix(text(source.Get("filename")), "/")
		if _, code := r.resolve(queue[i].child("code")); authored && code != nil && code.Kind() == fabric.String {
			files = with(files, strings.Split(name, "/"), code)
		}
		for index := range source.Get("imports").All() {
			next, imported := r.resolve(queue[i].child("imports").child(index).child("link"))
			if imported != nil && !slices.ContainsFunc(queue, func(p place) bool { return p.key == next.key }) {
				queue = append(queue, next)
			}
		}
	}
	return files
}

// payloadSchema returns a handler's schema, without references and without the
// runtime's own keywords.
func (r *readPass) payloadSchema(piece key, handler string) *fabric.Value {
	e := &expansion{readPass: r}
	whole, defs := e.referred(r.document(piece).Get("schema"), nil)
	schema := e.expand(whole.Get("properties").Get(handler), defs, nil)
	if schema == nil || schema.Kind() != fabric.Object {
		return fabric.NewObject()
	}
	return schema
}

type expansion struct {
	*readPass
	parts int
}

// referred returns what a schema's reference leads to, and the definitions that apply there.
func (e *expansion) referred(schema, defs *fabric.Value) (_, _ *fabric.Value) {
	for range maxHops {
		defs = cmp.Or(schema.Get("$defs"), defs)
		doc, pointer, _ := strings.Cut(text(schema.Get("$ref")), "#")
		switch path := fabric.ParsePointer(pointer); {
		case schema.Get("$ref") == nil:
			return schema, defs
		case strings.HasPrefix(doc, "cid:"):
			whole := e.peek(valueOf(key{ID: doc}))
			schema, defs = whole.At(path), whole.Get("$defs")
		case doc == "" && len(path) == 2:
			schema = defs.Get(path[1])
		default:
			return nil, nil
		}
	}
	return nil, nil
}

// expand accepts any value where a reference is recursive or cannot be resolved.
func (e *expansion) expand(schema, defs *fabric.Value, within []*fabric.Value) *fabric.Value {
	schema, defs = e.referred(schema, defs)
	e.parts++
	if schema == nil || e.parts > maxSchemaParts || slices.Contains(within, schema) {
		return fabric.NewObject()
	} else if schema.Kind() != fabric.Object {
		return schema
	}
	within = append(slices.Clip(within), schema)
	var kept []fabric.Member
	for word, value := range schema.All() {
		switch word {
		case "items", "additionalProperties":
			value = e.expand(value, defs, within)
		case "properties", "anyOf", "oneOf", "allOf", "prefixItems":
			var parts []fabric.Member
			for name, part := range value.All() {
				parts = append(parts, member(name, e.expand(part, defs, within)))
			}
			value = memory.Rebuild(map[bool]fabric.Kind{true: fabric.Object, false: fabric.Array}[word == "properties"], parts)
		case "type":
			if names := value.String(); strings.Contains(names, `"unknown"`) || strings.Contains(names, `"undefined"`) {
				continue
			}
		case "required", "enum", "const", "description", "minimum", "maximum", "minLength", "maxLength", "minItems", "maxItems":
		case "default":
			if isStream(value) {
				continue
			}
		default:
			continue
		}
		kept = append(kept, member(word, value))
	}
	return fabric.NewObject(kept...)
}
