package commonfabric

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Links that share their targets could make a small space show without end. So a
// cell may repeat only so many values, and then shows such links as they are.
const (
	freeRepeats     = 10_000
	repeatsPerValue = 8
	maxShownDepth   = fabric.MaxDepth / 2
)

// cellBuilder turns stored values into one cell.
type cellBuilder struct {
	*readPass
	// entered has the targets of the links that were followed: true while their values are being shown.
	entered map[string]bool
	// repeats is how many more values may be shown again, and repeating how many targets around are.
	repeats, repeating int
	// labels are the entries of the cell's label view.
	labels []*fabric.Value
}

func (r *readPass) show(root place) (value, labels *fabric.Value) {
	s := &cellBuilder{readPass: r, entered: map[string]bool{}, repeats: freeRepeats}
	value = s.at(root, nil, nil)
	return value, object(member("version", memory.Number(1)), member("entries", fabric.NewArray(s.labels...)))
}

// at returns nil for a value that is absent. Above are the labels of its containers.
func (s *cellBuilder) at(slot place, shown fabric.Path, above []*fabric.Value) *fabric.Value {
	at, way := s.followStructuralLinks(slot)
	if len(way) > 1 {
		name := at.name()
		if inside, again := s.entered[name]; inside || again && s.repeats <= 0 || len(shown) > maxShownDepth {
			at, way = slot, way[:1]
		} else {
			defer s.enter(name, again)()
		}
	}
	if s.repeating > 0 {
		s.repeats--
	} else {
		s.repeats += repeatsPerValue
	}
	v := s.peek(at)
	if v == nil || memory.TagOf(v) == undefinedTag {
		return nil
	}
	above = s.label(way, shown, above)
	if l, isLink := s.linkIn(at.key, v); isLink {
		return absolute(l.key, defined(v))
	} else if v.Len() == 0 || memory.TagOf(v) != "" {
		return v
	}
	if len(shown) == 0 {
		s.entered[at.name()] = true
	}
	members := make([]fabric.Member, 0, v.Len())
	for name := range v.All() {
		if child := s.at(at.child(name), shown.Child(name), above); child != nil {
			members = append(members, member(name, child))
		} else if v.Kind() == fabric.Array {
			members = append(members, member(name, fabric.NewNull()))
		}
	}
	return memory.Rebuild(v.Kind(), members)
}

func (s *cellBuilder) enter(target string, again bool) (leave func()) {
	outer := s.repeating
	s.entered[target] = true
	if again {
		s.repeating++
	}
	return func() { s.entered[target], s.repeating = false, outer }
}

// absolute fills in the document and the scope that a link omits, since a cell is made of several documents.
func absolute(to key, link *fabric.Value) *fabric.Value {
	if to.Scope != "" {
		link = withScope(link, to.Scope)
	}
	if layout.LinkBody(link).Get("id") != nil {
		return link
	}
	return with(link, fabric.Path{"/", "link@1", "id"}, fabric.NewString(to.ID))
}

// label gives a value the labels that are stored for it, joined with those of its
// containers. A value with no label of its own gets none, and so is fail-closed.
func (s *cellBuilder) label(way []place, shown fabric.Path, above []*fabric.Value) []*fabric.Value {
	own := false
	for _, at := range way {
		for _, entry := range labelEntries(s.document(at.key)).All() {
			if depth, applies := matches(entry, at.path[1:]); applies && depth <= len(at.path)-1 {
				if own = own || depth == len(at.path)-1; !slices.Contains(above, entry) {
					above = append(slices.Clip(above), entry)
				}
			}
		}
	}
	if !own {
		return above
	}
	steps := pathValue(shown)
	for _, entry := range above {
		s.labels = append(s.labels, with(defined(entry), fabric.Path{"path"}, steps))
	}
	return above
}

func labelEntries(doc *fabric.Value) *fabric.Value {
	return doc.At(fabric.Path{"cfc", "labelMap", "entries"})
}

// matches reports whether a label's path, of that depth, lies on a value's or leads on from it.
func matches(entry *fabric.Value, path fabric.Path) (depth int, applies bool) {
	steps := entry.Get("path")
	if steps == nil || steps.Kind() != fabric.Array {
		return 0, false
	}
	for i := range min(steps.Len(), len(path)) {
		if step := steps.Member(i).Value.Text(); step != path[i] && step != "*" {
			return 0, false
		}
	}
	return steps.Len(), true
}

func pathValue(path fabric.Path) *fabric.Value {
	steps := make([]*fabric.Value, len(path))
	for i, step := range path {
		steps[i] = fabric.NewString(step)
	}
	return fabric.NewArray(steps...)
}

func member(name string, v *fabric.Value) fabric.Member { return fabric.Member{Key: name, Value: v} }

// object leaves out the members that are nil.
func object(members ...fabric.Member) *fabric.Value {
	return fabric.NewObject(slices.DeleteFunc(members, func(m fabric.Member) bool { return m.Value == nil })...)
}

// with returns v with a value set, and with objects made on the way to it where there are none.
func with(v *fabric.Value, path fabric.Path, value *fabric.Value) *fabric.Value {
	if len(path) == 0 {
		return value
	}
	if v == nil || !v.IsContainer() {
		v = fabric.NewObject()
	}
	set := fabric.Patch{Op: fabric.Set, Path: path[:1], Value: with(v.Get(path[0]), path[1:], value)}
	if changed, _, err := v.Apply([]fabric.Patch{set}, v.ModTime(nil)); err == nil {
		return changed
	}
	return v
}
