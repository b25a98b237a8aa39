package commonfabric

import (
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// A document has a shared instance, and one for each user and each session. A value of one user
// lies in that user's instance, and the shared one has a link with that scope in its place.

func errScoped() error {
	return fmt.Errorf("%w: a value of one user or session cannot move, since others would see it; change it in place", fabric.ErrUnsupported)
}

func withScope(link *fabric.Value, scope string) *fabric.Value {
	return with(link, fabric.Path{"/", "link@1", "scope"}, fabric.NewString(scope))
}

// storedIn returns a shown value as a document has to hold it. A link that is shown without a
// scope leads to a shared document, but one that is stored so takes the scope of its own.
func storedIn(doc key, v *fabric.Value) *fabric.Value {
	switch {
	case doc.Scope == "":
		return v
	case layout.KindOf(layout.Value, v) == layout.Symlink && layout.LinkBody(v).Get("scope") == nil:
		return withScope(v, "space")
	case isLeaf(v):
		return v
	}
	members := make([]fabric.Member, 0, v.Len())
	for name, child := range v.All() {
		members = append(members, member(name, storedIn(doc, child)))
	}
	return memory.Rebuild(v.Kind(), members)
}

// holdsScoped reports whether any of a shown value is stored in another scope than the given one, and is not shared.
func (w cellWriter) holdsScoped(slot place, shown *fabric.Value, scope string) bool {
	at, _ := w.followStructuralLinks(slot)
	if at.Scope != "" && at.Scope != scope {
		return true
	} else if isLeaf(shown) {
		return false
	}
	for name, child := range shown.All() {
		if w.holdsScoped(at.child(name), child, scope) {
			return true
		}
	}
	return false
}

// dropsScoped reports whether an array has such a value at one of the indices.
func (w cellWriter) dropsScoped(array place, shown *fabric.Value, indices map[string][]int) bool {
	for _, some := range indices {
		if slices.ContainsFunc(some, func(i int) bool {
			return w.holdsScoped(array.child(shown.Member(i).Key), shown.Member(i).Value, array.Scope)
		}) {
			return true
		}
	}
	return false
}
