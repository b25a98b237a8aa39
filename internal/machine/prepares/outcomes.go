package prepares

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// Failed says that a request which may have used a prepare has ended in an error.
type Failed struct {
	messages.OnCleanupLane
	Err   error
	by    owner
	opens bool
}

// watch has a request's failure come here, whoever gives it. It reports false
// if the request has had its answer.
func (w *Machine) watch(slot *messages.Slot, by owner, opens bool) bool {
	if slot.Decided() {
		return false
	} else if !slot.Origin.Tentative {
		w.Emit(Watch{Slot: slot, Failed: &Failed{by: by, opens: opens}})
	}
	return true
}

// advance moves an owner's records on, unless they are stale.
func (w *Machine) advance(by owner, to status, diagnostic string) {
	for _, r := range w.records {
		if !r.Owner.is(by) || r.Status == stale || r.Status == finalized {
			continue
		}
		w.setStatus(r, to, diagnostic)
		if to == commitFailed {
			w.abort(r)
		} else {
			w.complete(r)
		}
		w.dirty = true
	}
}

func (w *Machine) failed(m *Failed) {
	w.advance(m.by, commitFailed, messages.ErrnoName(m.Err))
	w.dropGrants(func(g *grant) bool { return g.Owner.is(m.by) && (m.opens || g.Owner.Handle == 0) })
	w.saveIfDirty()
}

func (w *Machine) dropGrants(match func(*grant) bool) {
	before := len(w.grants)
	w.grants = slices.DeleteFunc(w.grants, match)
	w.dirty = w.dirty || len(w.grants) != before
}

// finalize ends a committed mutation's records. A new file's handle gets the
// grant of its creation.
func (w *Machine) finalize(m *messages.Mutation) {
	by := ownerOf(m)
	if g := w.grantOf(by); g != nil {
		before := *g
		if created, ok := m.Staged().(messages.Created); ok {
			g.Owner.Handle, g.Inode = created.Handle, created.Entry.Attr.Inode
		}
		g.Generation = ""
		w.dirty = w.dirty || before.Generation != "" || before.Owner != g.Owner
	}
	w.advance(by, finalized, "")
	if w.dirty {
		w.save(finalizing{m})
	} else {
		finalizing{m}.saved(w, nil)
	}
}

type finalizing struct{ mutation *messages.Mutation }

// saved ignores a failure: the commit stands, whatever the file says.
func (f finalizing) saved(w *Machine, _ error) {
	if w.drop(func(r *record) bool { return r.Status == finalized && r.Owner.is(ownerOf(f.mutation)) }) {
		w.save(nil)
	}
	w.Send(messages.Mutations, &messages.Finalized{Mutation: f.mutation})
}

// closed ends what a handle was granted, whether or not it committed.
func (w *Machine) closed(handle messages.HandleID) {
	w.dropGrants(func(g *grant) bool { return g.Owner.Handle == handle })
	if w.drop(func(r *record) bool { return r.Owner.Handle == handle && !r.Status.spent() }) || w.dirty {
		w.save(nil)
	}
}
