package layout

import (
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// A remote piece's document shows the $FS key of its result, which is one of:
//
//	{"type": "text/markdown", "frontmatter": {…}, "content": text}
//	{"type": "application/json", "content": {…}}
//	{…}, without a type: the content of a JSON document
const (
	fsKey     = "$FS"
	headerKey = "frontmatter"
	bodyKey   = "content"
)

// RemoteDocumentType returns the media type that a result asks for, or nothing.
func RemoteDocumentType(result *fabric.Value) string {
	switch fs := result.Get(fsKey); {
	case objectOrNil(fs) == nil:
		return ""
	case fs.Get("type") == nil:
		return jsonType
	case fs.Get("type").Kind() == fabric.Null:
		return markdownType
	default:
		return fs.Get("type").Text()
	}
}

func objectOrNil(v *fabric.Value) *fabric.Value {
	if v == nil || v.Kind() != fabric.Object || isLink(v) {
		return nil
	}
	return v
}

// remoteDocument maps that key to a file, and back.
type remoteDocument struct {
	entity   string
	markdown bool
	result   *fabric.Value
}

func (p Pattern) remoteDocument(piece fabric.PieceID, result *fabric.Value) remoteDocument {
	return remoteDocument{string(piece), p.DocumentName() == markdownDocument, result}
}

// fields returns the object whose keys are shown beside the entity's ID, or nil, and its path in the result.
func (d remoteDocument) fields() (*fabric.Value, fabric.Path) {
	path := fabric.Path{fsKey}
	if d.markdown {
		path = path.Child(headerKey)
	} else if d.result.At(path).Get("type") != nil {
		path = path.Child(bodyKey)
	}
	return objectOrNil(d.result.At(path)), path
}

func (d remoteDocument) body() string {
	return document{content: fabric.NewString(bodyKey)}.body(d.result.Get(fsKey))
}

func (d remoteDocument) render() Content {
	fields, _ := d.fields()
	members := []fabric.Member{field(entityKey, d.entity)}
	for key, value := range fields.All() {
		if key != entityKey {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
	}
	if d.markdown {
		return markdownContent(members, d.body())
	}
	return viewContent(fabric.NewObject(members...))
}

// parse returns the patches that make the result show as this file.
func (d remoteDocument) parse(file []byte) (patches []fabric.Patch, err error) {
	written, body, err := parseDocument(file, d.markdown)
	if err != nil {
		return nil, err
	}
	fields, path := d.fields()
	if written != nil { // without front matter, the fields stay as they are
		if patches, err = (document{entity: d.entity}).parseFields(written, fields); err != nil {
			return nil, err
		}
	}
	if len(path) == 1 && written.Get("type") != nil {
		return nil, fmt.Errorf("%w: this document cannot have the key \"type\", which would change its format", fabric.ErrInvalid)
	}
	for i := range patches {
		patches[i].Path = slices.Concat(path, patches[i].Path)
	}
	if d.markdown && body != d.body() {
		patches = append(patches, fabric.Patch{Op: fabric.Set, Path: fabric.Path{fsKey, bodyKey}, Value: fabric.NewString(body)})
	}
	return patches, nil
}
