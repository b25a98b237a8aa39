package projection

import (
	"iter"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// node is a name that the kernel holds. It stands for a path and a kind, not a
// value, and is stale while no such file is at that path.
type node struct {
	id     messages.NodeID
	parent *node
	name   string
	step   layout.Step
	// children maps a step's key to its nodes, which are chained by sibling:
	// a value, its view, and other spellings of their names.
	children map[string]*node
	sibling  *node

	// record also holds the kernel's count of lookups.
	record ledger.Ref
	pins   []*pin
	gaps   *gapTable
	// variant tells its inode number from those of open files that had its name.
	variant uint16
	// lockable is set once the file has had a lock.
	lockable bool
	// maker is the thread that made the directory, until it looks its view up.
	maker uint32
	kind  layout.Kind
	// retired is set once the kernel has unlinked the node. It must not be
	// handed out again, but open handles still use it.
	retired bool
	// cached is set while the kernel may hold the node's attributes.
	cached bool
	// dropped is set once the kernel has been asked to forget the name.
	dropped bool
}

// nodeTable is the nodes, mirrored in the ledger.
type nodeTable struct {
	book *ledger.Book
	root *node
	byID map[messages.NodeID]*node
	// nextPrune is the size below which pruning is not tried again.
	nextPrune int
}

const (
	lookupsField = 0
	lastIDWord   = 0
	// maxRecordedKey keeps huge keys out of the ledger. Their nodes go stale
	// in a restart, and the kernel looks them up again.
	maxRecordedKey = 4096
)

// openNodeTable is on the path of every recovery, so it allocates in bulk.
func openNodeTable(book *ledger.Book, gaps *gapTable) *nodeTable {
	count := book.Len()
	root := &node{id: messages.RootNode, kind: layout.Dir, gaps: gaps}
	t := &nodeTable{book: book, root: root, byID: make(map[messages.NodeID]*node, count+1)}
	t.byID[root.id] = root
	nodes, parents := make([]node, 0, count), make([]messages.NodeID, 0, count)
	for ref, data := range book.All() {
		r := ledger.Record(data)
		r.NextWord()
		id, parent, traits := messages.NodeID(r.NextWord()), messages.NodeID(r.NextWord()), r.NextWord()
		if t.byID[id] != nil || parent == 0 {
			book.Delete(ref) // left by a crash in mid-rename, or not recorded in full
			continue
		}
		n := node{gaps: gaps, id: id, record: ref, cached: true, kind: layout.Kind(traits >> 8), retired: traits>>16&1 != 0, variant: uint16(traits >> 24), name: r.NextText()}
		if n.step = (layout.Step{Role: layout.Role(traits), Key: r.NextText()}); n.step.Key == n.name {
			n.step.Key = n.name // one copy
		}
		nodes, parents = append(nodes, n), append(parents, parent)
		t.byID[id] = &nodes[len(nodes)-1]
	}
	for i, parent := range parents {
		if found := t.byID[parent]; found != nil {
			found.adopt(&nodes[i])
		}
	}
	for i := range nodes {
		if nodes[i].parent == nil {
			t.dropTree(&nodes[i])
		}
	}
	return t
}

func (t *nodeTable) dropTree(n *node) {
	for child := range n.allChildren() {
		t.dropTree(child)
	}
	t.book.Delete(n.record)
	delete(t.byID, n.id)
}

func (t *nodeTable) save(n *node) {
	var lookups uint64
	if n.record != 0 {
		lookups = t.book.Field(n.record, lookupsField).Load()
	}
	parent, key := n.parent.id, n.step.Key
	if len(key) > maxRecordedKey {
		parent, key = 0, ""
	}
	var room [128]byte
	traits := uint64(n.step.Role) | uint64(n.kind)<<8 | ledger.Bits(n.retired)<<16 | uint64(n.variant)<<24
	record := ledger.Record(room[:0]).Word(lookups).Word(uint64(n.id)).Word(uint64(parent)).Word(traits).Text(n.name).Text(key)
	n.record = t.book.Replace(n.record, record)
}

// bind returns the node for a name, with one more lookup counted.
func (t *nodeTable) bind(parent *node, name string, step layout.Step, kind layout.Kind) *node {
	n := parent.children[step.Key]
	for n != nil && (n.retired || n.name != name || n.step.Role != step.Role || n.kind != kind) {
		n = n.sibling
	}
	if n == nil {
		id := messages.NodeID(t.book.Counter(lastIDWord).Add(1)) + messages.RootNode
		n = &node{id: id, name: name, step: step, kind: kind}
		n.variant = parent.freeVariant(n)
		parent.adopt(n)
		t.byID[id] = n
		t.save(n)
	} else if parent.children[step.Key] != n {
		parent.disown(n)
		parent.adopt(n) // to the front, for named
	}
	n.dropped = false
	t.book.Field(n.record, lookupsField).Add(1)
	return n
}

// forget takes lookups back, and drops the nodes that nothing refers to.
func (t *nodeTable) forget(n *node, lookups uint64) {
	if n == nil || n == t.root {
		return
	}
	count := t.book.Field(n.record, lookupsField)
	count.Store(count.Load() - min(lookups, count.Load()))
	if count.Load() == 0 && len(n.children) == 0 {
		n.parent.disown(n)
		t.dropTree(n)
		t.forget(n.parent, 0)
	}
}

func (t *nodeTable) retire(n *node) {
	n.retired = true
	t.save(n)
}

func (t *nodeTable) move(n, parent *node, name string, step layout.Step) {
	old := n.parent
	old.disown(n)
	n.name, n.step, n.dropped = name, step, false
	n.variant = parent.freeVariant(n)
	parent.adopt(n)
	t.save(n)
	t.forget(old, 0)
}

// prune picks files for the kernel to forget, once there are more nodes than
// the budget. Directories stay: one may be a working directory or a mount point.
func (t *nodeTable) prune(budget int) (names []messages.Name) {
	if len(t.byID) <= budget {
		t.nextPrune = 0
		return nil
	}
	if len(t.byID) < t.nextPrune {
		return nil
	}
	batch := budget/16 + 1
	t.nextPrune = len(t.byID) + batch
	wanted := len(t.byID) - budget + batch
	for _, n := range t.byID {
		if len(names) == wanted {
			break
		}
		if n.kind != layout.Dir && !n.dropped && !n.retired {
			n.dropped = true
			names = append(names, n.entry())
		}
	}
	return names
}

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

func (n *node) adopt(child *node) {
	if n.children == nil {
		n.children = map[string]*node{}
	}
	child.parent, child.sibling = n, n.children[child.step.Key]
	child.gaps = n.gaps
	n.children[child.step.Key] = child
}

func (n *node) disown(child *node) {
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
	return messages.Name{Parent: n.parent.id, Name: n.name}
}

func (n *node) location() layout.Location {
	if n.parent == nil {
		return layout.Location{}
	}
	at := n.parent.location()
	n.gaps.descend(&at, n.step)
	return at
}

func (n *node) inode() uint64 {
	if n.parent == nil {
		return layout.RootInode
	}
	return layout.Inode(n.parent.inode(), n.step, n.kind) ^ uint64(n.variant)<<44
}

// names returns the names that lead to the node from the root.
func (n *node) names() (names []string) {
	for ; n.parent != nil; n = n.parent {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	return names
}

// path returns the path from the root to the node, or to a name in it.
func (n *node) path(name ...string) string { return strings.Join(append(n.names(), name...), "/") }
