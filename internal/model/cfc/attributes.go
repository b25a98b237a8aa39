package cfc

import (
	"cmp"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// MaxAttribute is the most that the kernel passes on as an attribute's value.
const MaxAttribute = 64 << 10

// EntriesAttribute is the one attribute that needs Scopes.List.
const EntriesAttribute = "entries"

// Overlay is what a file shows between the open that used a prepare, and its commit.
type Overlay struct {
	Generation string `json:"generation,omitempty"`
	Label      Label  `json:"label,omitzero"`
}

// Attributes returns the names, without prefix, of those that an entry has.
func Attributes(entry layout.Entry) []string {
	names := []string{"ref", "generation", "contentLabel", "metadataLabels", "derivedSlots"}
	switch {
	case entry.Role == layout.Root || entry.Role == layout.Status:
		return nil
	case entry.Kind == layout.Dir:
		return []string{"ref", "generation", "metadataLabels", "namespaceLabel", EntriesAttribute, "derivedSlots"}
	case entry.Kind == layout.Symlink:
		return append(names, "symlink")
	case entry.Role == layout.Handler || entry.Role == layout.Tool:
		return append(names, "callable")
	}
	return names
}

// Attribute returns the value of one of Attributes.
func (n *Node) Attribute(name string, over Overlay) (JSON, error) {
	generation := func() string { return cmp.Or(over.Generation, n.Generation()) }
	label := func() Label { return n.label().Join(over.Label) }
	var value JSON
	switch name {
	case "ref":
		value = n.ref(generation())
	case "generation":
		value = JSON(generation())
	case "contentLabel", "namespaceLabel":
		value = label().JSON()
	case "metadataLabels":
		value = metadataLabels(label())
	case EntriesAttribute:
		value = n.entries()
	case "derivedSlots":
		value = `{"slots":[],"status":"no-trusted-derived-slots","version":1}`
	case "callable":
		value = object{
			"version": "1", "callableKind": quote(n.entry.Role.CallableKind()), "cell": quote(n.cell), "key": quote(n.path[0]),
			"descriptor": object{"contentLabel": label().JSON(), "generation": quote(generation())}.json(), "schemaLabel": label().JSON(),
			"invocation": `{"authority":"not-conveyed-by-file-bytes","boundary":"common-fabric-runtime"}`,
		}.json()
	case "symlink":
		value = object{
			"version": "1", "target": quote(n.linkText()), "linkTextLabel": n.nameLabel().JSON(), "targetIdentityLabel": n.targetLabel().JSON(),
		}.json()
	}
	if len(value) > MaxAttribute {
		return "", ErrLongAttribute
	}
	return value, nil
}

func metadataLabels(label Label) JSON {
	own, place := label.JSON(), topology().JSON()
	return object{
		"type": own, "mode": own, "size": own, "mtime": own, "ctime": own, "generation": own,
		"uid": "{}", "gid": "{}", "nlink": place, "inode": place,
	}.json()
}

func (n *Node) entries() JSON {
	byDigest := func(a, b child) int { return cmp.Compare(nameDigest(a.name), nameDigest(b.name)) }
	var entries []JSON
	for _, c := range slices.SortedStableFunc(slices.Values(n.children), byDigest) {
		kind := [...]string{layout.Dir: "dir", layout.File: "file", layout.Symlink: "symlink"}[c.entry.Kind]
		if c.projection == "callable" {
			kind = c.projection
		}
		named := c.nameLabel().JSON()
		entries = append(entries, object{
			"name": quote(c.name), "nameDigest": quote(nameDigest(c.name)), "childRef": c.ref(c.Generation()), "kind": quote(kind),
			"nameLabel": named, "existenceLabel": named, "metadataLabels": metadataLabels(c.label()),
		}.json())
	}
	return object{"version": "1", "entries": array(entries)}.json()
}
