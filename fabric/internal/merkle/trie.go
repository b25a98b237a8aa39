package merkle

import (
	"bytes"
	"crypto/sha256"
	"iter"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A map is a trie on the SHA-256 of its keys. A node with few enough items below
// it is a leaf that holds them, and any other has a child for each next digit.
// The shape thus follows from the keys alone.
const (
	leafSize = 32
	fanout   = 16
	maxDepth = 2 * sha256.Size
)

// Ref is a map, or a file's content. The zero value is empty.
type Ref struct {
	Hash Hash
	// Count is the number of items, Dirs that of the directories among them, and Weight that of all files at any depth.
	Count, Dirs, Weight int64
}

func (r *Ref) add(other Ref) {
	r.Count, r.Dirs, r.Weight = r.Count+other.Count, r.Dirs+other.Dirs, r.Weight+other.Weight
}

func (w *writer) ref(r Ref) {
	w.child(r.Hash)
	w.numbers(r.Count, r.Dirs, r.Weight)
}

func (r *reader) ref() Ref { return Ref{r.child(), r.number(), r.number(), r.number()} }

// item is what a map holds. Its zero value stands for one that is absent.
type item interface {
	comparable
	key() string
	// measure returns what it adds to a Ref.
	measure() Ref
	encode(*writer)
}

type node[Item item] struct {
	items []Item
	// children is nil in a leaf.
	children []Ref
}

type trie[Item item] struct {
	*Graph
	kind   byte
	nodes  *lru.Cache[Hash, *node[Item]]
	decode func(*reader) Item
}

type position [sha256.Size]byte

func positionOf(key string) position { return sha256.Sum256([]byte(key)) }

func (p position) digit(depth int) int { return int(p[depth/2]>>(4-depth%2*4)) & (fanout - 1) }

func (t trie[Item]) node(ref Ref) *node[Item] {
	if ref.Hash == (Hash{}) {
		return &node[Item]{}
	} else if n, cached := t.nodes.Get(ref.Hash); cached {
		return n
	}
	n, r := &node[Item]{}, t.open(ref.Hash, t.kind)
	if isBranch := r.flag(); isBranch {
		for range fanout {
			n.children = append(n.children, r.ref())
		}
	} else {
		for range r.count() {
			n.items = append(n.items, t.decode(r))
		}
	}
	if t.err != nil {
		return &node[Item]{}
	}
	t.nodes.Add(ref.Hash, n)
	return n
}

// get also returns the weight of the items before it.
func (t trie[Item]) get(ref Ref, key string) (found Item, before int64) {
	at, n := positionOf(key), t.node(ref)
	for depth := 0; n.children != nil && depth < maxDepth; depth++ {
		for _, child := range n.children[:at.digit(depth)] {
			before += child.Weight
		}
		n = t.node(n.children[at.digit(depth)])
	}
	for _, it := range n.items {
		if it.key() == key {
			return it, before
		}
		before += it.measure().Weight
	}
	return found, before
}

// byWeight returns the item whose weight spans an offset, and the weight before it.
func (t trie[Item]) byWeight(ref Ref, offset int64) (found Item, before int64) {
	n := t.node(ref)
	for _, child := range n.children {
		if offset < before+child.Weight {
			found, inChild := t.byWeight(child, offset-before)
			return found, before + inChild
		}
		before += child.Weight
	}
	for _, it := range n.items {
		if offset < before+it.measure().Weight {
			return it, before
		}
		before += it.measure().Weight
	}
	return found, before
}

// from yields the items in order, each with the weight before it. It skips the nodes that lie wholly before a position.
func (t trie[Item]) from(ref Ref, start position) iter.Seq2[Item, int64] {
	return func(yield func(Item, int64) bool) {
		var (
			before int64
			visit  func(ref Ref, depth int, atStart bool) bool
		)
		visit = func(ref Ref, depth int, atStart bool) bool {
			n := t.node(ref)
			atStart = atStart && depth < maxDepth
			for digit, child := range n.children {
				if atStart && digit < start.digit(depth) {
					before += child.Weight
				} else if !visit(child, depth+1, atStart && digit == start.digit(depth)) {
					return false
				}
			}
			for _, it := range n.items {
				if !yield(it, before) {
					return false
				}
				before += it.measure().Weight
			}
			return true
		}
		visit(ref, 0, true)
	}
}

func (t trie[Item]) all(ref Ref) (items []Item) {
	for it := range t.from(ref, position{}) {
		items = append(items, it)
	}
	return items
}

// diff calls visit for each key whose item differs.
func (t trie[Item]) diff(a, b Ref, visit func(key string, inA, inB Item)) {
	if a.Hash == b.Hash || t.err != nil {
		return
	}
	if left, right := t.node(a).children, t.node(b).children; left != nil && right != nil {
		for digit := range fanout {
			t.diff(left[digit], right[digit], visit)
		}
		return
	}
	var absent Item
	left, right, unmatched := t.all(a), t.all(b), map[string]Item{}
	for _, it := range right {
		unmatched[it.key()] = it
	}
	for _, it := range left {
		other := unmatched[it.key()]
		delete(unmatched, it.key())
		if it != other && t.err == nil {
			visit(it.key(), it, other)
		}
	}
	for _, it := range right {
		if unmatched[it.key()] != absent && t.err == nil {
			visit(it.key(), absent, it)
		}
	}
}

type placed[Item item] struct {
	at   position
	item Item
}

func sortPlaced[Item item](items map[string]Item) (sorted []placed[Item]) {
	for key, it := range items {
		sorted = append(sorted, placed[Item]{positionOf(key), it})
	}
	slices.SortFunc(sorted, func(a, b placed[Item]) int { return bytes.Compare(a.at[:], b.at[:]) })
	return sorted
}

// with returns a map in which some keys have other items, or none.
func (t trie[Item]) with(ref Ref, edits map[string]Item) Ref {
	return t.update(ref, 0, sortPlaced(edits))
}

func (t trie[Item]) update(ref Ref, depth int, edits []placed[Item]) Ref {
	if len(edits) == 0 {
		return ref
	}
	n := t.node(ref)
	if n.children == nil || depth == maxDepth {
		return t.build(depth, merged(n.items, edits))
	}
	children, count := slices.Clone(n.children), int64(0)
	for digit, part := range byDigit(edits, depth) {
		children[digit] = t.update(children[digit], depth+1, part)
		count += children[digit].Count
	}
	if count > leafSize {
		return t.branch(children)
	}
	var items []Item
	for _, child := range children {
		items = append(items, t.all(child)...)
	}
	return t.leaf(items)
}

func merged[Item item](items []Item, edits []placed[Item]) []placed[Item] {
	all := slices.Clone(edits)
	for _, it := range items {
		all = append(all, placed[Item]{positionOf(it.key()), it})
	}
	slices.SortStableFunc(all, func(a, b placed[Item]) int { return bytes.Compare(a.at[:], b.at[:]) })
	all = slices.CompactFunc(all, func(a, b placed[Item]) bool { return a.at == b.at })
	return slices.DeleteFunc(all, func(p placed[Item]) bool { return p.item == *new(Item) })
}

func byDigit[Item item](sorted []placed[Item], depth int) (parts [fanout][]placed[Item]) {
	for digit := range parts {
		end, _ := slices.BinarySearchFunc(sorted, digit+1, func(p placed[Item], digit int) int { return p.at.digit(depth) - digit })
		parts[digit], sorted = sorted[:end], sorted[end:]
	}
	return parts
}

func (t trie[Item]) build(depth int, sorted []placed[Item]) Ref {
	if len(sorted) <= leafSize || depth == maxDepth {
		items := make([]Item, len(sorted))
		for i, p := range sorted {
			items[i] = p.item
		}
		return t.leaf(items)
	}
	children := make([]Ref, fanout)
	for digit, part := range byDigit(sorted, depth) {
		children[digit] = t.build(depth+1, part)
	}
	return t.branch(children)
}

func (t trie[Item]) leaf(items []Item) (ref Ref) {
	if len(items) == 0 {
		return ref
	}
	w := &writer{kind: t.kind}
	w.flag(false)
	w.numbers(int64(len(items)))
	for _, it := range items {
		it.encode(w)
		ref.add(it.measure())
	}
	ref.Hash = t.put(w)
	return ref
}

func (t trie[Item]) branch(children []Ref) (ref Ref) {
	w := &writer{kind: t.kind}
	w.flag(true)
	for _, child := range children {
		w.ref(child)
		ref.add(child)
	}
	ref.Hash = t.put(w)
	return ref
}
