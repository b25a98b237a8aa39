package commonfabric

import (
	"cmp"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// link is a stored link, with what it leaves out filled in.
type link struct {
	place
	// foreign is set if it leads into another space.
	foreign, redirect bool
}

// linkIn reads a value that is stored in a document.
func (r *readPass) linkIn(in key, v *fabric.Value) (l link, ok bool) {
	if layout.LinkBody(v) == nil || layout.KindOf(layout.Value, defined(v)) != layout.Symlink {
		return l, false
	}
	body := layout.LinkBody(defined(v))
	to := key{ID: cmp.Or(text(body.Get("id")), in.ID), Scope: text(body.Get("scope"))}
	if to.Scope == "" || to.Scope == "inherit" {
		to.Scope = in.Scope
	}
	l = link{place: valueOf(to.Normal()), redirect: text(body.Get("overwrite")) == "redirect"}
	for _, step := range body.Get("path").All() {
		l.path = append(l.path, step.Text())
	}
	// A data: URL holds its document itself, and the server has none of that name.
	l.foreign = cmp.Or(text(body.Get("space")), r.space) != r.space || strings.HasPrefix(to.ID, "data:")
	return l, true
}

// maxHops ends a chain of links that runs in a circle.
const maxHops = 64

// resolveParents follows the links on the way to a place, but not one that is there.
func (r *readPass) resolveParents(to place, hops *int) (at place, ok bool) {
	at = place{to.key, to.path[:1]}
	for _, step := range to.path[1:] {
		if at, ok = r.follow(at, hops); !ok {
			return at, false
		}
		at = at.child(step)
	}
	return at, true
}

// follow goes on from a place for as long as it holds a link.
func (r *readPass) follow(at place, hops *int) (_ place, ok bool) {
	for {
		l, isLink := r.linkIn(at.key, r.peek(at))
		if !isLink {
			return at, true
		}
		*hops++
		if l.foreign || *hops > maxHops {
			return at, false
		}
		r.get(at)
		if at, ok = r.resolveParents(l.place, hops); !ok {
			return at, false
		}
	}
}

// resolve follows every link. It returns nil for what is absent, or out of reach.
func (r *readPass) resolve(from place) (place, *fabric.Value) {
	hops := 0
	at, ok := r.resolveParents(from, &hops)
	if ok {
		at, ok = r.follow(at, &hops)
	}
	if !ok {
		return at, nil
	}
	return at, r.peek(at)
}

// isStructural reports whether the link in a slot only holds a piece together: a redirect, one into
// a user's or a session's instance of a document, or one that gives an array's element a document of its own.
// In a result, so does any other link that leads to a value. One to a piece does not.
func (r *readPass) isStructural(slot place, l link) bool {
	switch {
	case l.foreign:
		return false
	case l.redirect || l.Scope != "":
		return true
	case r.inArray(slot):
		return !r.leadsToPiece(l)
	case !r.inResult || r.leadsToPiece(l):
		return false
	}
	_, target := r.resolve(slot)
	return target != nil
}

func (r *readPass) leadsToPiece(l link) bool { return len(l.path) == 1 && isPiece(r.document(l.key)) }

// enterCell sets the rules for the links of a cell, until the function that it returns is called.
func (r *readPass) enterCell(piece key, cell fabric.CellName) (leave func()) {
	r.inResult = cell == fabric.Result && isPiece(r.document(piece))
	return func() { r.inResult = false }
}

// followStructuralLinks follows those links. Any other shows as a link.
// It also returns the places on the way, from the first to the last.
func (r *readPass) followStructuralLinks(slot place) (at place, way []place) {
	for hops := 0; ; {
		way = append(way, slot)
		l, isLink := r.linkIn(slot.key, r.peek(slot))
		if !isLink || !r.isStructural(slot, l) {
			return slot, way
		}
		r.get(slot)
		next, ok := r.resolveParents(l.place, &hops)
		hops++
		if hops > maxHops {
			return way[0], way[:1]
		} else if !ok {
			return slot, way
		}
		slot = next
	}
}

func (r *readPass) inArray(at place) bool {
	holder := r.peek(place{at.key, at.path.Parent()})
	return holder != nil && holder.Kind() == fabric.Array
}
