package promisewire

import (
	"encoding/binary"
	"slices"
	"sort"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Tree is a committed tree, as flat bytes that need no parsing: records of one
// size, breadth first with each directory's in the order of their names, and then
// the names. A node is identified by its index, and the root's is zero.
type Tree []byte

const recordSize = 48

// Node is one of a tree's files.
type Node struct {
	// Parent, and the Children from First on, are indices in the tree.
	Parent, First, Children uint32
	Mode                    uint32
	Size                    int64
	Modified                time.Time
	Name, Target            []byte
}

// Summary counts what is in a tree.
type Summary struct {
	Entries int
	// Filled is the number of files that are not empty.
	Filled int
	Bytes  int64
}

// Build ends the builder's use. Directories that were not declared get the time now.
func (b *Builder) Build(now time.Time) (Tree, Summary, error) {
	defer func() { *b = Builder{} }()
	if b.err != nil {
		return nil, Summary{}, b.err
	}
	root, err := b.place(".")
	order, parents := []int{root}, []uint32{0}
	tree, sum := make(Tree, len(b.drafts)*recordSize), Summary{Entries: len(b.drafts) - 1, Bytes: b.bytes}
	le := binary.LittleEndian
	for at := 0; at < len(order); at++ {
		d := &b.drafts[order[at]]
		if !d.declared {
			d.Seconds, d.Nanoseconds = now.Unix(), int64(now.Nanosecond())
		}
		if d.Size > 0 {
			sum.Filled++
		}
		record := tree[at*recordSize:][:0]
		for _, field := range [...]int{int(parents[at]), len(order), len(d.children), int(d.Mode), int(d.Nanoseconds), len(tree), len(d.name), len(d.Target)} {
			record = le.AppendUint32(record, uint32(field))
		}
		le.AppendUint64(le.AppendUint64(record, uint64(d.Size)), uint64(d.Seconds))
		tree = append(append(tree, d.name...), d.Target...)

		slices.SortFunc(d.children, func(x, y int) int { return strings.Compare(b.drafts[x].name, b.drafts[y].name) })
		order, parents = append(order, d.children...), append(parents, slices.Repeat([]uint32{uint32(at)}, len(d.children))...)
	}
	return tree, sum, err
}

func (t Tree) field(at uint32, i int) uint32 {
	return binary.LittleEndian.Uint32(t[int(at)*recordSize+4*i:])
}

// Len returns the number of nodes. The root's name is where the records end.
func (t Tree) Len() uint32 { return t.field(0, 5) / recordSize }

func (t Tree) name(at uint32) []byte { return t[t.field(at, 5):][:t.field(at, 6)] }

// Node returns the node at an index.
func (t Tree) Node(at uint32) Node {
	wide := t[int(at)*recordSize+32:]
	return Node{
		Parent: t.field(at, 0), First: t.field(at, 1), Children: t.field(at, 2), Mode: t.field(at, 3),
		Size: int64(binary.LittleEndian.Uint64(wide)), Modified: time.Unix(int64(binary.LittleEndian.Uint64(wide[8:])), int64(t.field(at, 4))),
		Name: t.name(at), Target: t[t.field(at, 5)+t.field(at, 6):][:t.field(at, 7)],
	}
}

// IsDir reports whether the node is a directory.
func (n Node) IsDir() bool { return n.Mode&unix.S_IFMT == unix.S_IFDIR }

// Child finds a name in a directory.
func (t Tree) Child(dir uint32, name string) (at uint32, found bool) {
	first, children := t.field(dir, 1), int(t.field(dir, 2))
	i := sort.Search(children, func(i int) bool { return string(t.name(first+uint32(i))) >= name })
	return first + uint32(i), i < children && string(t.name(first+uint32(i))) == name
}

// Find returns the index of a path.
func (t Tree) Find(path string) (at uint32, found bool) {
	for name := range strings.SplitSeq(path, "/") {
		if at, found = t.Child(at, name); !found {
			break
		}
	}
	return at, found
}

// Path reverses Find.
func (t Tree) Path(at uint32) string {
	var names []string
	for ; at != 0; at = t.field(at, 0) {
		names = append(names, string(t.name(at)))
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
