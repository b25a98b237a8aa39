package cfc

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Node is one revision of an annotated file. It is made at little cost, and its
// methods may take long and run on any goroutine.
type Node struct {
	*Scope
	entry      layout.Entry
	path       fabric.Path
	projection string
	pattern    layout.Pattern
	// children are set by List.
	children []child
}

type child struct {
	name string
	*Node
}

// Describe returns the node of an entry, which is reached through entities or
// else through pieces. It is nil for the root and .status, which have no annotation.
func (c *Scopes) Describe(src layout.Source, entry layout.Entry, throughEntities bool) (n *Node, err error) {
	if entry.Role == layout.Root || entry.Role == layout.Status {
		return nil, nil
	}
	id := identity{entity: string(entry.Piece)}
	n = &Node{entry: entry, path: entry.Path}
	if entry.Space != "" {
		space, err := src.Space(entry.Space)
		if err != nil {
			return nil, err
		}
		id.space = space.DID
	}
	if entry.Piece != "" {
		id.rootKind = "pieces"
		if throughEntities {
			id.rootKind = "entities"
		}
		n.pattern, err = layout.PatternAt(src, entry.Location)
		if err != nil {
			return nil, err
		}
	}
	id.cell = string(fabric.Result)
	switch entry.Role {
	case layout.Value:
		id.cell, n.projection = string(entry.Cell), [...]string{layout.Dir: "dir", layout.File: "value", layout.Symlink: "symlink"}[entry.Kind]
	case layout.View:
		id.cell, n.projection = string(entry.Cell), "aggregate-json"
	case layout.Handler, layout.Tool, layout.CallDir, layout.CallResult:
		n.projection, n.path = "callable", entry.Path[:1]
	case layout.Document:
		n.projection, n.path = "fs-projection", fabric.Path{n.pattern.DocumentName()}
	case layout.Callables:
		n.projection, n.path = "piece-meta", fabric.Path{entry.Role.FixedName()}
	default:
		id.cell = ""
		return n, n.describeGenerated(src, id)
	}
	n.Scope, err = c.ofCell(src, id, entry.Location)
	return n, err
}

// describeGenerated gives a directory the generation of the file that describes it.
func (n *Node) describeGenerated(src layout.Source, id identity) error {
	hashed := n.entry.Location
	n.path = fabric.Path{hashed.Role.FixedName()}
	switch hashed.Role {
	case layout.SourceDir, layout.SourceFile, layout.SourceLog:
		n.projection, n.Scope = "source", sourceScope(id, n.pattern)
		if hashed.Role != layout.SourceDir {
			n.path = append(fabric.Path{layout.SourceDir.FixedName()}, n.path...)
		}
		return nil
	case layout.SourcePart:
		n.projection, n.Scope, n.path = "source", sourceScope(id, n.pattern), append(fabric.Path{layout.SourceDir.FixedName()}, hashed.Path[1:]...)
		return nil
	case layout.Draft:
		n.projection, n.path = "value", layout.StepKeys(hashed.Cell, hashed.Path)
		n.Scope = newScope(id, func() JSON { return Canonical(n.entry.Stored) }, unlabelled)
		return nil
	case layout.PieceDir:
		hashed.Role, n.projection, n.path = layout.PieceMeta, "dir", nil
	case layout.SpaceDir:
		hashed.Role, n.projection, n.path = layout.SpaceMeta, "dir", nil
	case layout.PiecesDir, layout.EntitiesDir:
		hashed.Role, n.projection = layout.PieceIndex, "dir"
	case layout.PieceMeta:
		n.projection = "piece-meta"
	case layout.PieceList, layout.PieceIndex:
		n.projection = "pieces-manifest"
	default:
		n.projection = "space-meta"
	}
	file, err := layout.Stat(src, hashed)
	n.Scope = fileScope(id, file.Content)
	return err
}

// List adds a directory's entries to its node.
func (c *Scopes) List(src layout.Source, dir *Node) error {
	// No entry takes under 400 bytes, and a value has two positions.
	const maxPositions = 2 * MaxAttribute / 400
	listing, err := layout.List(src, dir.entry)
	if err != nil {
		return err
	} else if listing.Len() > maxPositions {
		return ErrLongAttribute
	}
	for i := range listing.Len() {
		listed, ok := listing.At(i)
		if !ok {
			continue
		}
		entry, err := layout.Stat(src, dir.entry.Child(listed.Step))
		if err != nil {
			return err
		}
		node, err := c.Describe(src, entry, dir.rootKind == "entities" || dir.entry.Role == layout.EntitiesDir)
		if err != nil {
			return err
		}
		dir.children = append(dir.children, child{listed.Name, node})
	}
	return nil
}

func (n *Node) isValue() bool { return n.entry.Role == layout.Value || n.entry.Role == layout.View }

// Modelled reports whether a change to the file, or in the directory, can be labelled.
func (n *Node) Modelled() bool { return n != nil && (n.isValue() || n.entry.Role == layout.Document) }

func (n *Node) ref(generation string) JSON {
	ref := n.fields()
	ref["type"], ref["projection"], ref["generation"] = `"common-fabric-fuse-ref-v1"`, quote(n.projection), quote(generation)
	ref["path"] = pathJSON(n.path, nil)
	if n.isValue() {
		ref["path"] = pathJSON(n.path, n.value)
	}
	return ref.json()
}

// label is the content label of a file, and the namespace label of a directory.
func (n *Node) label() (joined Label) {
	labels, stored := n.view(), n.entry.Stored
	switch role := n.entry.Role; {
	case n.entry.Kind == layout.Symlink:
		return labels.at(n.path).Join(n.targetLabel())
	case role == layout.Value && stored.Len() > 0:
		for _, m := range inScriptOrder(stored) {
			joined = joined.Join(labels.at(n.path.Child(m.Key)))
		}
		return joined
	case n.isValue():
		return labels.leaves(n.path, stored)
	case role == layout.Handler || role == layout.Tool:
		return labels.leaves(n.path, n.pattern.Schema(role, n.path[0]))
	case role == layout.Callables:
		for _, step := range n.pattern.Steps() {
			joined = joined.Join(labels.leaves(fabric.Path{step.Key}, n.pattern.Schema(step.Role, step.Key)))
		}
		return joined
	case role == layout.Document:
		return labels.leaves(nil, n.value).Join(n.inputs())
	}
	return FailClosed().Join(n.inputs()) // a tool's output comes from the input
}

func (n *Node) linkText() string { return string(n.entry.Content.Bytes()) }

func (n *Node) targetLabel() Label {
	return resource("CommonFabricFuseSymlinkTarget", object{"target": quote(n.linkText())})
}

// nameLabel is the label of the node's name, and of its existence.
func (n *Node) nameLabel() Label {
	if n.isValue() || n.projection == "callable" {
		return n.view().at(n.path)
	}
	return FailClosed()
}
