package projection

import (
	"iter"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// freeVariant returns zero unless a file that had the child's name is still
// open. A program that compares inode numbers then learns that it has another file.
func (n *node) freeVariant(child *node) (variant uint16) {
	for other := range n.childrenAt(child.step.Key) {
		if other.retired && other.step.Role == child.step.Role && other.isOpen() {
			variant = max(variant, other.variant+1)
		}
	}
	return variant
}

func (n *node) addChild(child *node) {
	if n.children == nil {
		n.children = map[string]*node{}
	}
	child.parent, child.sibling = n, n.children[child.step.Key]
	n.children[child.step.Key] = child
}

func (n *node) removeChild(child *node) {
	switch first := n.children[child.step.Key]; {
	case first != child:
		for first.sibling != child {
			first = first.sibling
		}
		first.sibling = child.sibling
	case child.sibling != nil:
		n.children[child.step.Key] = child.sibling
	case len(n.children) > 1:
		delete(n.children, child.step.Key)
	default:
		n.children = nil
	}
}

func (n *node) childrenAt(key string) iter.Seq[*node] {
	return func(yield func(*node) bool) {
		for child := n.children[key]; child != nil && yield(child); {
			child = child.sibling
		}
	}
}

func (n *node) allChildren() iter.Seq[*node] {
	return func(yield func(*node) bool) {
		for _, child := range n.children {
			for ; child != nil; child = child.sibling {
				if !yield(child) {
					return
				}
			}
		}
	}
}

// spaceDirs yields the directories of the spaces, given the root.
func (n *node) spaceDirs() iter.Seq[*node] {
	if n.step.Role == layout.SpaceDir {
		return slices.Values([]*node{n})
	}
	return n.allChildren()
}

// spaceDirsAt is likewise for one space.
func (n *node) spaceDirsAt(space string) iter.Seq[*node] {
	if n.step == (layout.Step{Role: layout.SpaceDir, Key: space}) {
		return n.spaceDirs()
	}
	return n.childrenAt(space)
}

// named returns the nodes that the kernel may hold under a name: several if its
// kind has changed, the one looked up last first. Without a step to go by, it searches.
func (n *node) named(name string, step layout.Step) (found []*node) {
	candidates := n.childrenAt(step.Key)
	if step.Role == layout.Root {
		candidates = n.allChildren()
	}
	for child := range candidates {
		if child.name == name && !child.retired {
			found = append(found, child)
		}
	}
	return found
}

func (n *node) entry() messages.Name {
	if n.parent == nil {
		return messages.Name{}
	}
	return messages.Name{Parent: n.parent.ID, Name: n.name}
}

// Location implements cellplan.Node.
func (n *node) Location() layout.Location {
	if n.parent == nil {
		return layout.Location{}.Child(n.step)
	}
	at := n.parent.Location()
	n.gaps.Descend(&at, n.step)
	return at
}

// Inode implements cellplan.Node.
func (n *node) Inode() uint64 {
	if n.step.Role == layout.Root {
		return layout.RootInode
	} else if n.parent == nil {
		return layout.Inode(layout.RootInode, n.step, n.kind)
	}
	return layout.Inode(n.parent.Inode(), n.step, n.kind) ^ uint64(n.variant)<<44
}

// Names implements cellplan.Node.
func (n *node) Names() (names []string) {
	for ; n != nil && n.step.Role != layout.Root; n = n.parent {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	return names
}

// path returns the path from the root to the node, or to a name in it.
func (n *node) path(name ...string) string { return strings.Join(append(n.Names(), name...), "/") }

// IsDir implements cellplan.Node.
func (n *node) IsDir() bool { return n.kind == layout.Dir }

// ThroughEntities implements cellplan.Node.
func (n *node) ThroughEntities() bool {
	return n != nil && (n.step.Role == layout.EntitiesDir || n.parent.ThroughEntities())
}

func (n *node) isOpen() bool {
	return n.kind == layout.File && slices.ContainsFunc(n.Handles, func(h *handle) bool { return !h.Released })
}

func (n *node) isBeingWritten() bool {
	return slices.ContainsFunc(n.Handles, func(h *handle) bool { return h.Flags.Write })
}

// isMisnamed reports whether the kernel may have come to the node by the old name of its piece.
func (n *node) isMisnamed() bool {
	for ; n != nil; n = n.parent {
		if n.step.Role == layout.PieceDir {
			return n.dropped
		}
	}
	return false
}

// space is empty for a node outside the spaces, and for none.
func (n *node) space() string {
	for ; n != nil; n = n.parent {
		if n.step.Role == layout.SpaceDir {
			return n.step.Key
		}
	}
	return ""
}
