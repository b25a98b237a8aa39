package commonfabric

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// A document is {"value": …} with metadata beside it.
const valueKey = "value"

type key = memory.Key

// document is nil in value if it does not exist.
type document struct {
	seq   uint64
	value *fabric.Value
	err   error
}

// replica holds the newest known revision of a space's documents.
type replica struct {
	// arrived is signalled by each change.
	arrived chan struct{}

	mu      sync.Mutex // guards the rest
	docs    map[key]document
	changed map[key]bool
	seen    uint64
	bytes   int
}

func newReplica() *replica {
	return &replica{arrived: make(chan struct{}, 1), docs: map[key]document{}, changed: map[key]bool{}}
}

// deliver takes snapshots in any order, since queries and watches overlap.
func (r *replica) deliver(snapshots []memory.Snapshot) {
	if len(snapshots) == 0 {
		return
	}
	docs := make([]document, len(snapshots))
	for i, s := range snapshots {
		docs[i].seq = s.Seq
		docs[i].value, docs[i].err = s.Value()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, doc := range docs {
		at := snapshots[i].Normal()
		if old := r.docs[at]; doc.seq > old.seq {
			r.docs[at], r.changed[at], r.seen = doc, true, max(r.seen, doc.seq)
			r.bytes += footprint(doc) - footprint(old)
		}
	}
	select {
	case r.arrived <- struct{}{}:
	default:
	}
}

func footprint(doc document) int {
	if doc.value == nil {
		return 0
	}
	return doc.value.Footprint()
}

func (r *replica) takeChanged() (changed map[key]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed, r.changed = r.changed, map[key]bool{}
	return changed
}

func (r *replica) progress() (seen uint64, bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen, r.bytes
}

func (r *replica) clear() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.docs, r.changed, r.seen, r.bytes = map[key]document{}, map[key]bool{}, 0, 0
}

// place is a path from a document's root.
type place struct {
	key
	path fabric.Path
}

func valueOf(doc key) place { return place{doc, fabric.Path{valueKey}} }

func (p place) child(name string) place { return place{p.key, p.path.Child(name)} }

func (p place) name() string { return p.Scope + " " + p.ID + " " + p.path.Pointer() }

// readPass is one pass over the documents. It records the documents that it used, and
// which of them are not watched yet: results computed from those are invalid.
type readPass struct {
	replica *replica
	space   string
	watched map[key]bool

	used    map[key]document
	missing []key
	err     error
	// edited holds the documents that a write has changed.
	edited map[key]*fabric.Value
	// reads, if set, gathers the places whose values were looked at.
	reads map[string]place
}

// document is called with the replica locked, so that a pass sees one state of it.
func (r *readPass) document(at key) *fabric.Value {
	if edited := r.edited[at]; edited != nil {
		return edited
	}
	doc, used := r.used[at]
	if !used {
		if doc = r.replica.docs[at]; !r.watched[at] {
			doc, r.missing = document{}, append(r.missing, at)
		}
		r.used[at] = doc
		if doc.err != nil {
			r.err = fmt.Errorf("the document %s cannot be shown: %s", at.ID, doc.err.Error())
		}
	}
	return doc.value
}

func (r *readPass) peek(at place) *fabric.Value { return r.document(at.key).At(at.path) }

// get is peek for a value that a write depends on.
func (r *readPass) get(at place) *fabric.Value {
	if r.reads != nil {
		r.reads[at.name()] = at
	}
	return r.peek(at)
}

// link is a stored link, with what it leaves out filled in.
type link struct {
	place
	// foreign is set if it leads into another space.
	foreign, redirect bool
}

func text(v *fabric.Value) string {
	if v == nil || v.Kind() != fabric.String {
		return ""
	}
	return v.Text()
}

const undefinedTag = "/Undefined@1"

// defined leaves out the keys that JavaScript has stored as undefined. It is for metadata, and looks two levels into it.
func defined(v *fabric.Value) *fabric.Value {
	var strip func(v *fabric.Value, levels int) *fabric.Value
	strip = func(v *fabric.Value, levels int) *fabric.Value {
		if v == nil || v.Kind() != fabric.Object || levels < 0 {
			return v
		}
		members, changed := make([]fabric.Member, 0, v.Len()), false
		for name, child := range v.All() {
			kept := strip(child, levels-1)
			if memory.TagOf(child) == undefinedTag {
				kept = nil
			}
			members, changed = append(members, member(name, kept)), changed || kept != child
		}
		if !changed {
			return v
		}
		return object(members...)
	}
	return strip(v, 2)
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
func (r *readPass) isStructural(slot place, l link) bool {
	switch {
	case l.foreign:
		return false
	case l.redirect || l.Scope != "":
		return true
	}
	return r.inArray(slot) && (len(l.path) > 1 || !isPiece(r.document(l.key)))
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

func isPiece(doc *fabric.Value) bool {
	return slices.ContainsFunc([]string{"patternIdentity", "argument"}, func(name string) bool { return doc.Get(name) != nil })
}

// documentID reverses pieceID.
func documentID(id fabric.PieceID) string {
	if scheme, _, _ := strings.Cut(string(id), ":"); scheme == "computed" || scheme == "cid" {
		return string(id)
	}
	return "of:" + string(id)
}

func pieceID(document string) fabric.PieceID {
	return fabric.PieceID(strings.TrimPrefix(document, "of:"))
}

// causedBy returns the document that Common Fabric derives from a name.
func causedBy(cause string) key {
	return key{ID: "of:fid1:" + memory.HashText(memory.Object("causal", fabric.NewString(cause)))}
}
