package commonfabric

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// cellWriter turns the patches of one cell into changes of the documents behind it.
type cellWriter struct {
	*readPass
	root place
	// fixed is set for a piece's result, whose links to its input and its handlers are its pattern's.
	fixed bool
}

func errComputed() error { return rejected{layout.ErrComputed} }

func errFixed() error {
	return rejected{fmt.Errorf("%w: the keys of a piece's result are its pattern's; change their values, or the input", layout.ErrDenied)}
}

// write is given the cell as it is shown.
func (r *readPass) write(piece key, edit fabric.Edit, shown *fabric.Value) error {
	root, ok := r.rootOf(piece, edit.Base.Ref.Name)
	if !ok && len(edit.Patches) > 0 {
		return fmt.Errorf("%w: this document has no input; its value is the result", fabric.ErrUnsupported)
	} else if !ok {
		return nil
	}
	defer r.enterCell(piece, edit.Base.Ref.Name)()
	w := cellWriter{r, root, r.inResult}
	for _, path := range edit.Reads {
		w.depend(w.slot(path), shown.At(path))
	}
	for _, patch := range edit.Patches {
		after, _, err := shown.Apply([]fabric.Patch{patch}, shown.ModTime(nil))
		if err == nil {
			err = w.patch(patch, shown, after)
		}
		if shown = after; err != nil {
			return err
		}
	}
	return nil
}

// slot returns where a path of the cell is stored. A link that is there is not followed.
func (w cellWriter) slot(path fabric.Path) place {
	at := w.root
	for _, step := range path {
		at, _ = w.followStructuralLinks(at)
		at = at.child(step)
	}
	return at
}

// depend records a read of every stored value behind a shown value.
func (w cellWriter) depend(slot place, shown *fabric.Value) {
	var descend func(at place, shown *fabric.Value, noted bool)
	descend = func(slot place, shown *fabric.Value, noted bool) {
		at, way := w.followStructuralLinks(slot)
		if !noted || len(way) > 1 {
			w.get(at)
		}
		if shown != nil && layout.KindOf(layout.Value, shown) == layout.Dir {
			for name, child := range shown.All() {
				descend(at.child(name), child, true)
			}
		}
	}
	descend(slot, shown, false)
}

func (w cellWriter) patch(p fabric.Patch, before, after *fabric.Value) error {
	switch p.Op {
	case fabric.Remove:
		return w.remove(w.slot(p.Path))
	case fabric.Move:
		from, to := w.slot(p.From), w.slot(p.Path)
		if w.labelled(from, false) {
			return errLabelled()
		}
		// Within a document the links move too. Over a value, the write goes through its links.
		var err error
		switch target, _ := w.followStructuralLinks(to); {
		case w.holdsScoped(from, before.At(p.From), target.Scope):
			return errScoped()
		case before.At(p.Path) == nil && w.peek(to) == nil && from.key == to.key:
			err = w.put(to, w.get(from))
		default:
			err = w.store(to, before.At(p.Path), before.At(p.From))
		}
		if err != nil || p.Vacates() == nil {
			return err
		}
		return w.remove(from)
	default:
		return w.store(w.slot(p.Path), before.At(p.Path), after.At(p.Path))
	}
}

func errLabelled() error {
	return fmt.Errorf("%w: a labelled value cannot move, since only the server's runtime can move its label", fabric.ErrUnsupported)
}

// labelled reports a label at or below a place. With byIndex, one for all elements of an array does not count.
func (w cellWriter) labelled(at place, byIndex bool) bool {
	path := at.path[1:]
	w.get(place{at.key, fabric.Path{"cfc"}})
	for _, entry := range labelEntries(w.document(at.key)).All() {
		depth, applies := matches(entry, path)
		if applies && !byIndex && depth >= len(path) || applies && byIndex && depth > len(path) && entry.Get("path").Member(len(path)).Value.Text() != "*" {
			return true
		}
	}
	return false
}

// store changes as little as it can, so that links and documents keep their identity.
func (w cellWriter) store(slot place, old, next *fabric.Value) error {
	if old.Equal(next) {
		return nil
	}
	at, way := w.followStructuralLinks(slot)
	if layout.LinkBody(old) != nil || layout.LinkBody(next) != nil {
		at = w.firstPlainLink(way)
	}
	stored := w.peek(at)
	switch {
	case stored != nil && isStream(stored):
		return rejected{fmt.Errorf("%w: a handler is written through its .handler file", layout.ErrDenied)}
	case isLeaf(old) || isLeaf(next) || stored == nil || isLeaf(stored) || old.Kind() != next.Kind() || stored.Kind() != old.Kind():
		if w.fixed && len(slot.path) == 1 && slot.key == w.root.key {
			return errFixed()
		}
		return cmp.Or(memory.CheckNumbers(next), w.put(at, storedIn(at.key, next)))
	case next.Kind() == fabric.Array:
		return w.storeArray(at, old, next)
	}
	for name := range old.All() {
		if next.Get(name) == nil {
			if err := w.remove(at.child(name)); err != nil {
				return err
			}
		}
	}
	for name, value := range next.All() {
		if err := w.store(at.child(name), old.Get(name), value); err != nil {
			return err
		}
	}
	return nil
}

// firstPlainLink returns where on a way to write a link, or to replace one that is shown: at a link
// that is only resolved for showing, and not over its target. If there is none, at the end.
func (w cellWriter) firstPlainLink(way []place) place {
	for _, at := range way {
		if l, _ := w.linkIn(at.key, w.peek(at)); !l.redirect && (l.Scope == "" || l.Scope == at.Scope) {
			return at
		}
	}
	return way[len(way)-1]
}

func isLeaf(v *fabric.Value) bool {
	return v == nil || !v.IsContainer() || layout.LinkBody(v) != nil || memory.TagOf(v) != ""
}

// storeArray lets an element that is unchanged keep its document, wherever it goes.
// One that differs is written through only if no element comes, goes or moves.
func (w cellWriter) storeArray(at place, old, next *fabric.Value) error {
	stored, places := w.get(at), map[string][]int{}
	for i := range old.Len() {
		if content := canonical(old.Member(i).Value); i >= next.Len() || content != canonical(next.Member(i).Value) {
			places[content] = append(places[content], i)
		}
	}
	elements, reshaped := make([]*fabric.Value, next.Len()), old.Len() != next.Len()
	var changed []int
	for i := range elements {
		content := canonical(next.Member(i).Value)
		switch from := places[content]; {
		case i < old.Len() && content == canonical(old.Member(i).Value):
			elements[i] = stored.Member(i).Value
		case len(from) > 0:
			elements[i], places[content], reshaped = stored.Member(from[0]).Value, from[1:], true
		default:
			elements[i], changed = next.Member(i).Value, append(changed, i)
		}
	}
	if reshaped {
		if w.labelled(at, true) {
			return errLabelled()
		} else if len(changed) > 0 && w.dropsScoped(at, old, places) { // a new element may be that one, edited
			return errScoped()
		}
		for _, i := range changed {
			elements[i] = storedIn(at.key, elements[i])
		}
		return cmp.Or(memory.CheckNumbers(next), w.put(at, fabric.NewArray(elements...)))
	}
	for _, i := range changed {
		if err := w.store(at.child(strconv.Itoa(i)), old.Member(i).Value, elements[i]); err != nil {
			return err
		}
	}
	return nil
}

// canonical is the same for values that differ only in the order of their keys.
func canonical(v *fabric.Value) string { return string(memory.Hash(v)) }

func (w cellWriter) put(at place, v *fabric.Value) error {
	if isComputed(at.key) {
		return errComputed()
	} else if err := memory.CheckKeys(at.path, v); err != nil {
		return err
	}
	w.get(at)
	doc := with(w.document(at.key), at.path, v)
	if !doc.At(at.path).Equal(v) {
		return fmt.Errorf("%w: the value does not fit where its link leads", fabric.ErrInvalid)
	}
	w.edited[at.key] = doc
	return nil
}

// remove takes a link away, and leaves its target. Of a key with a scope it takes the value:
// the link serves the other users too, and keeps the next value in that scope.
func (w cellWriter) remove(at place) error {
	stored, parent := w.get(at), place{at.key, at.path.Parent()}
	if l, _ := w.linkIn(at.key, stored); w.fixed && l.redirect && at.key == w.root.key {
		return errFixed()
	} else if w.inArray(at) && at.path.Last() != strconv.Itoa(w.peek(parent).Len()-1) && w.labelled(parent, true) {
		return errLabelled()
	} else if target, _ := w.followStructuralLinks(at); l.Scope != "" && l.Scope != at.Scope && target.Scope != "" && !w.inArray(at) && w.peek(target) != nil {
		at = target
		w.get(at)
	}
	if isComputed(at.key) {
		return errComputed()
	}
	doc := w.document(at.key)
	doc, _, err := doc.Apply([]fabric.Patch{{Op: fabric.Remove, Path: at.path}}, doc.ModTime(nil))
	w.edited[at.key] = doc
	return err
}
