package layout

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	markdownDocument = "index.md"
	jsonDocument     = "index.json"
	markdownType     = "text/markdown"
	jsonType         = "application/json"
	entityKey        = "entityId"
)

// DocumentNames returns the names that a document view can have.
func DocumentNames() []string { return []string{markdownDocument, jsonDocument} }

// DocumentName returns the name of the pattern's document view, or nothing.
func (p Pattern) DocumentName() string {
	switch textOf(p.cell.Get("fs").Get("type")) {
	case markdownType:
		return markdownDocument
	case jsonType:
		return jsonDocument
	}
	return ""
}

// documentCell returns the cell that the document view shows.
func (p Pattern) documentCell() fabric.CellName {
	if p.Remote() {
		return fabric.Result
	}
	return fabric.Input
}

// document maps some keys of an input to a file, and back.
type document struct {
	entity   string
	markdown bool
	fields   []string
	// content is the key of the body, or nil.
	content *fabric.Value
}

func (p Pattern) document(piece fabric.PieceID) document {
	fs := p.cell.Get("fs")
	return document{string(piece), p.DocumentName() == markdownDocument, textsOf(fs.Get("frontmatter")), fs.Get("content")}
}

// extraKeysPath returns where in the input the other keys of a JSON document lie: in the
// content if that is an object, or else at the top if the pattern names nothing.
func (d document) extraKeysPath(input *fabric.Value) (fabric.Path, bool) {
	if d.content == nil {
		return nil, len(d.fields) == 0
	}
	body := input.Get(d.content.Text())
	return fabric.Path{d.content.Text()}, body == nil || body.Kind() == fabric.Object
}

// header returns the keys that are shown under their own names.
func (d document) header(input *fabric.Value) []string {
	if _, spreads := d.extraKeysPath(input); !d.markdown && !spreads && d.content != nil {
		return append(slices.Clip(d.fields), d.content.Text())
	}
	return d.fields
}

func (d document) shadows(key string) bool { return key == entityKey || slices.Contains(d.fields, key) }

func (d document) body(input *fabric.Value) string {
	body := input.Get(textOf(d.content))
	switch {
	case d.content == nil || body == nil:
		return ""
	case body.IsContainer():
		return string(body.View())
	}
	return body.Text()
}

func (d document) render(input *fabric.Value) Content {
	members := []fabric.Member{field(entityKey, d.entity)}
	for _, key := range d.header(input) {
		if value := input.Get(key); value != nil {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
	}
	if d.markdown {
		return markdownContent(members, d.body(input))
	}
	if at, spreads := d.extraKeysPath(input); spreads {
		for key, value := range input.At(at).All() {
			if !d.shadows(key) {
				members = append(members, fabric.Member{Key: key, Value: value})
			}
		}
	}
	return viewContent(fabric.NewObject(members...))
}

func markdownContent(fields []fabric.Member, body string) Content {
	return TextContent(fence + "\n" + frontMatter(fields) + fence + "\n\n" + body)
}

// parseDocument returns no fields for Markdown without front matter.
func parseDocument(file []byte, markdown bool) (fields *fabric.Value, body string, err error) {
	if markdown {
		return parseMarkdown(file)
	}
	if fields, err = fabric.Parse(file); err == nil && fields.Kind() != fabric.Object {
		err = fmt.Errorf("%w: the document must be an object", fabric.ErrInvalid)
	}
	return fields, "", err
}

// parse returns the patches that make the input show as this file.
func (d document) parse(file []byte, input *fabric.Value) (patches []fabric.Patch, err error) {
	if input.Kind() != fabric.Object {
		return nil, fmt.Errorf("%w: a document needs an object as the piece's input", fabric.ErrInvalid)
	}
	written, body, err := parseDocument(file, d.markdown)
	if err != nil {
		return nil, err
	}
	if written != nil { // without front matter, the fields stay as they are
		if patches, err = d.parseFields(written, input); err != nil {
			return nil, err
		}
	}
	switch {
	case !d.markdown || body == d.body(input):
	case d.content != nil:
		patches = append(patches, fabric.Patch{Op: fabric.Set, Path: fabric.Path{d.content.Text()}, Value: fabric.NewString(body)})
	case strings.TrimSpace(body) != "":
		return nil, fmt.Errorf("%w: this document has only front matter", fabric.ErrInvalid)
	}
	return patches, nil
}

func (d document) parseFields(written, input *fabric.Value) (patches []fabric.Patch, err error) {
	if id := written.Get(entityKey); id != nil && id.Text() != d.entity {
		return nil, fmt.Errorf("%w: %s is read-only; leave it as it is, or leave it out", fabric.ErrInvalid, entityKey)
	}
	header := d.header(input)
	for _, key := range header {
		patches = append(patches, fabric.Diff(fabric.Path{key}, input.Get(key), written.Get(key))...)
	}
	at, spreads := d.extraKeysPath(input)
	var rest []fabric.Member
	for key, value := range written.All() {
		if key != entityKey && !slices.Contains(header, key) {
			rest = append(rest, fabric.Member{Key: key, Value: value})
		}
	}
	if !spreads || d.markdown {
		if len(rest) > 0 {
			return nil, fmt.Errorf("%w: the document has no field %.80q; it has %q", fabric.ErrInvalid, rest[0].Key, header)
		}
		return patches, nil
	}
	old := input.At(at)
	for key, value := range old.All() {
		if d.shadows(key) { // never shown, so not removed by its absence
			rest = append(rest, fabric.Member{Key: key, Value: value})
		}
	}
	if old == nil && len(rest) == 0 {
		return patches, nil
	}
	return append(patches, fabric.Diff(at, old, fabric.NewObject(rest...))...), nil
}
