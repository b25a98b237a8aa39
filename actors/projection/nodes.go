package projection

import (
	"slices"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// maxSavedKey keeps huge keys out of the ledger. Their nodes go stale in a
// restart, and the kernel looks them up again.
const maxSavedKey = 4096

// node is a name that the kernel holds. It stands for a path and a kind, not a
// value, and is stale while no such file is at that path.
type node struct {
	vfs.Node[*handle]
	// parentID is zero if the step's key is too long to be saved.
	parentID messages.NodeID
	name     string
	// savedKey is the step's, unless that is the name.
	savedKey  string
	keyIsName bool
	savedRole layout.Role
	kind      layout.Kind
	// retired is set once the kernel has unlinked the node. It must not be
	// handed out again, but open handles still use it.
	retired bool
	// variant tells its inode number from those of open files that had its name.
	variant uint16
	links   `ledger:"-"`
}

// links is the part of a node that a restart works out again.
type links struct {
	step   layout.Step
	parent *node
	// children maps a step's key to its nodes, which are chained by sibling:
	// a value, its view, and other spellings of their names.
	children map[string]*node
	sibling  *node
	gaps     *cellplan.Gaps
	// maker is the thread that made the directory, until it looks its view up.
	maker uint32
	// cached is set while the kernel may hold the node's attributes.
	cached bool
	// dropped is set once the kernel has been asked to forget the name.
	dropped bool
}

// planNodes shows the nodes and handles to the planner.
type planNodes struct{ p *Projection }

// Node implements cellplan.Nodes.
func (v planNodes) Node(id messages.NodeID) cellplan.Node {
	if n := v.p.Nodes[id]; n != nil {
		return n
	}
	return nil
}

// Handle implements cellplan.Nodes.
func (v planNodes) Handle(id messages.HandleID) (*cellplan.Position, cellplan.Node) {
	if h := v.p.Handles[id]; h != nil {
		return &h.Position, h.Node
	}
	return nil, nil
}

func (p *Projection) recoverNodes() {
	var orphans []*node
	// Counted first, so that the map of a large directory is made once.
	counts := map[messages.NodeID]int{}
	for _, n := range p.Loaded {
		counts[n.parentID]++
	}
	for id, count := range counts {
		if parent := p.Nodes[id]; parent != nil {
			parent.children = make(map[string]*node, count)
		}
	}
	for _, n := range p.Loaded {
		n.cached, n.gaps, n.step = true, p.planner.Gaps, layout.Step{Role: n.savedRole, Key: n.savedKey}
		if n.keyIsName {
			n.step.Key = n.name
		}
		if parent := p.Nodes[n.parentID]; parent != nil {
			parent.addChild(n)
		} else {
			orphans = append(orphans, n)
		}
	}
	for i := 0; i < len(orphans); i++ {
		orphans = slices.AppendSeq(orphans, orphans[i].allChildren())
		p.RemoveNode(orphans[i])
	}
	if len(orphans) > 0 {
		p.Loaded = slices.DeleteFunc(p.Loaded, func(n *node) bool { return !p.Has(n) })
	}
	p.root.cached = len(p.Nodes) > 1
}

// nodeFor returns the node for a name, which may be new.
func (p *Projection) nodeFor(parent *node, name string, step layout.Step, kind layout.Kind) *node {
	n := parent.children[step.Key]
	for n != nil && (n.retired || n.name != name || n.step.Role != step.Role || n.kind != kind) {
		n = n.sibling
	}
	if n == nil {
		n = &node{kind: kind}
		n.place(parent, name, step)
		p.AddNode(n)
	} else if parent.children[step.Key] != n {
		parent.removeChild(n)
		parent.addChild(n) // to the front, for named
	}
	n.dropped = false
	return n
}

func (n *node) place(parent *node, name string, step layout.Step) {
	n.parentID, n.name, n.step, n.gaps, n.dropped = parent.ID, name, step, parent.gaps, false
	n.savedRole, n.savedKey, n.keyIsName = step.Role, "", step.Key == name
	if len(step.Key) > maxSavedKey {
		n.parentID = 0
	} else if !n.keyIsName {
		n.savedKey = step.Key
	}
	n.variant = parent.freeVariant(n)
	parent.addChild(n)
}

func (p *Projection) retire(n *node) {
	n.retired = true
	p.SaveNode(n)
}

func (p *Projection) move(n, parent *node, name string, step layout.Step) {
	old := n.parent
	old.removeChild(n)
	n.place(parent, name, step)
	p.SaveNode(n)
	p.Forget(old, 0)
}

// Drop implements vfs.Tree.
func (p *Projection) Drop(n *node) bool {
	if len(n.children) > 0 {
		return false
	}
	n.parent.removeChild(n)
	p.Forget(n.parent, 0)
	return true
}

// Evict implements vfs.Tree. Directories stay: one may be a working directory or a mount point.
func (*Projection) Evict(n *node) []messages.Name {
	if n.kind == layout.Dir || n.dropped || n.retired {
		return nil
	}
	n.dropped = true
	return []messages.Name{n.entry()}
}

// Path implements vfs.Tree.
func (*Projection) Path(n *node) string { return n.path() }

// Space implements vfs.Tree.
func (*Projection) Space(n *node) (space string, shared bool) {
	for above := n; above != nil; above = above.parent {
		if above.step.Role == layout.SpaceDir {
			space = above.step.Key
		}
	}
	return space, !fromMount(n.step.Role)
}
