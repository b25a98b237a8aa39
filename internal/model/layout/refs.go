package layout

import (
	"net/url"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// ResolveSchema returns a part of the schema root with the keywords of what its $ref points to.
func ResolveSchema(root, schema *fabric.Value) *fabric.Value {
	const maxRefs = 16 // they may form a cycle
	for range maxRefs {
		ref, keyword := refOf(schema)
		if ref == "" {
			break
		}
		target := refTarget(root, ref)
		keywords := membersOf(target)
		for key, value := range schema.All() {
			if key != keyword {
				keywords = append(keywords, fabric.Member{Key: key, Value: joinKeyword(key, target.Get(key), value)})
			}
		}
		schema = fabric.NewObject(keywords...)
	}
	return schema
}

// refOf returns a schema's reference, and the keyword that holds it. The drafts
// that ignore a $ref's siblings have it alone in an allOf.
func refOf(schema *fabric.Value) (ref, keyword string) {
	if all := schema.Get("allOf"); schema.Get("$ref") == nil && all.Len() == 1 {
		return textOf(all.Get("0").Get("$ref")), "allOf"
	}
	return textOf(schema.Get("$ref")), "$ref"
}

// refTarget returns nil for a reference that leads outside root.
func refTarget(root *fabric.Value, ref string) *fabric.Value {
	document, fragment, _ := strings.Cut(ref, "#")
	if document != "" && document != strings.TrimSuffix(textOf(root.Get("$id")), "#") {
		root = schemaWith(root, "$id", document)
	}
	if unescaped, err := url.PathUnescape(fragment); err == nil {
		fragment = unescaped
	}
	if fragment == "" || fragment[0] == '/' {
		return root.At(fabric.ParsePointer(fragment))
	}
	return schemaWith(root, "$anchor", fragment)
}

// schemaWith returns the first part of a schema in which a keyword has this text.
func schemaWith(schema *fabric.Value, keyword, text string) *fabric.Value {
	if textOf(schema.Get(keyword)) == text {
		return schema
	}
	for _, part := range schema.All() {
		if found := schemaWith(part, keyword, text); found != nil {
			return found
		}
	}
	return nil
}

// joinKeyword combines a keyword of a $ref's target with the one beside the $ref.
func joinKeyword(key string, target, own *fabric.Value) *fabric.Value {
	both := func() []fabric.Member { return slices.Concat(membersOf(target), membersOf(own)) }
	switch {
	case target != nil && key == "properties":
		return fabric.NewObject(both()...)
	case target != nil && key == "required":
		var names []*fabric.Value
		for _, m := range both() {
			names = append(names, m.Value)
		}
		return fabric.NewArray(names...)
	}
	return own
}

func membersOf(v *fabric.Value) (members []fabric.Member) {
	for key, value := range v.All() {
		members = append(members, fabric.Member{Key: key, Value: value})
	}
	return members
}
