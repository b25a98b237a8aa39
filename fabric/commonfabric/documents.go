package commonfabric

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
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
	// inResult is set while the result of a piece is shown or written.
	inResult bool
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
