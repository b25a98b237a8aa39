package prepares

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// adopt takes up the state that the file held.
func (w *Machine) adopt(read State) {
	sameMount := read.mount == w.mount
	read.mount = w.mount
	w.State = read
	for _, r := range w.records {
		if r.Status == ready || r.Status == finalized {
			w.complete(r)
		} else if r.Status == applied && !sameMount {
			w.setStatus(r, commitFailed, "the mount ended before the outcome was known")
			w.abort(r)
		}
		if !sameMount {
			r.Owner = owner{}
		}
	}
	w.drop(func(r *record) bool { return r.Status == ready || r.Status == finalized })
	w.dropGrants(func(*grant) bool { return !sameMount })
	w.quarantine = slices.DeleteFunc(w.quarantine, func(c creation) bool {
		return !slices.ContainsFunc(w.records, func(r *record) bool { return r.ID == c.ID && creationOf(r) == c })
	})
	for _, g := range w.grants {
		if g.Owner.Handle != 0 {
			w.inspect(&messages.Inspect{Handle: g.Owner.Handle})
		}
	}
	w.dirty = true
	w.sweep()
	w.reconcile()
}

type sweepDue struct{ messages.OnCleanupLane }

// sweep drops what has expired, now and from now on.
func (w *Machine) sweep() {
	expired := 0
	w.drop(func(r *record) bool {
		if w.now.Sub(r.CreatedAt) <= w.Lifetime {
			return false
		}
		w.expire(r)
		expired++
		return true
	})
	w.status.Writeback.Expired += expired
	w.dropGrants(func(g *grant) bool { return g.Owner.Handle == 0 && w.now.Sub(g.Since) > w.Lifetime })
	w.dirty = w.dirty || expired > 0
	w.saveIfDirty()
	w.After(min(w.Lifetime/4, time.Minute), &sweepDue{})
}

// reconcile asks for the generation of every file that has a prepare waiting.
func (w *Machine) reconcile() {
	asked := map[uint64]bool{}
	for _, r := range w.records {
		if r.Status == pending && !asked[r.Inode] {
			asked[r.Inode] = true
			w.inspect(&messages.Inspect{Place: r.Place})
		}
	}
}

func (w *Machine) inspect(m *messages.Inspect) {
	w.inspections[m] = struct{}{}
	w.Send(messages.Projection, m)
}

// inspected leaves a record as it is if the store cannot be read: its generation
// is checked again when it is used. So it does one that is newer than the answer.
func (w *Machine) inspected(m *messages.Inspected, answered time.Time) {
	var generation string
	if m.Node != nil {
		generation = m.Node.Generation()
	}
	if m.Inspect.Handle != 0 && !m.Open {
		w.closed(m.Inspect.Handle)
	}
	for _, r := range w.records {
		if r.Status == pending && r.Inode == m.Inspect.Place.Inode && m.Err == nil && r.CreatedAt.Before(answered) && w.outdated(r, generation) {
			w.markStale(r)
		}
	}
	w.saveIfDirty()
	delete(w.inspections, m.Inspect)
	if len(w.inspections) == 0 {
		w.serveHeld()
	}
}

func (w *Machine) outdated(r *record, generation string) bool {
	return r.prepare.Generation != generation &&
		!slices.ContainsFunc(w.grants, func(g *grant) bool { return g.Overlay.Generation == r.prepare.Generation })
}
