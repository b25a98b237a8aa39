package writeback

import (
	"context"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// adopt takes up the state that the file held.
func (a *Actor) adopt(read state) {
	sameMount := read.mount == a.mount
	read.mount = a.mount
	a.state = read
	for _, r := range a.records {
		if r.Status == ready || r.Status == finalized {
			a.complete(r)
		} else if r.Status == applied && !sameMount {
			r.enter(commitFailed, "the mount ended before the outcome was known")
			a.abort(r)
		}
		if !sameMount {
			r.Owner = owner{}
		}
	}
	a.drop(func(r *record) bool { return r.Status == ready || r.Status == finalized })
	a.dropGrants(func(*grant) bool { return !sameMount })
	a.quarantine = slices.DeleteFunc(a.quarantine, func(c creation) bool {
		return !slices.ContainsFunc(a.records, func(r *record) bool { return r.ID == c.ID && creationOf(r) == c })
	})
	for _, g := range a.grants {
		if g.Owner.Handle != 0 {
			a.survey(&messages.Survey{Handle: g.Owner.Handle})
		}
	}
	a.saver.dirty = true
	a.sweep()
	a.reconcile()
}

// sweep drops what has expired, now and from now on.
func (a *Actor) sweep() {
	expired := 0
	a.drop(func(r *record) bool {
		if time.Since(r.CreatedAt) <= a.Lifetime {
			return false
		}
		a.expire(r)
		expired++
		return true
	})
	a.Recorder.Update(func(s *observability.Status) { s.CFC.Writeback.Expired += expired })
	a.dropGrants(func(g *grant) bool { return g.Owner.Handle == 0 && time.Since(g.Since) > a.Lifetime })
	a.saver.dirty = a.saver.dirty || expired > 0
	a.saveIfDirty()
	pause := min(a.Lifetime/4, time.Minute)
	a.work(func(ctx context.Context) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}, a.sweep)
}

// reconcile asks for the generation of every file that has a prepare waiting.
func (a *Actor) reconcile() {
	asked := map[uint64]bool{}
	for _, r := range a.records {
		if r.Status == pending && !asked[r.Inode] {
			asked[r.Inode] = true
			a.survey(&messages.Survey{Place: r.Place})
		}
	}
}

func (a *Actor) survey(s *messages.Survey) {
	a.surveys[s] = struct{}{}
	a.links.Send(messages.Projection, s)
}

func (a *Actor) repeatSurveys() {
	for s := range a.surveys {
		a.links.Send(messages.Projection, s)
	}
}

// surveyed leaves a record as it is if the store cannot be read: its generation
// is checked again when it is used.
func (a *Actor) surveyed(m *messages.Surveyed) {
	if _, asked := a.surveys[m.Survey]; !asked {
		return
	}
	var generation string
	began := time.Now()
	a.work(func(context.Context) {
		if m.Node != nil {
			generation = m.Node.Generation()
		}
	}, func() {
		if m.Survey.Handle != 0 && !m.Open {
			a.closed(m.Survey.Handle)
		}
		for _, r := range a.records {
			if r.Status == pending && r.Inode == m.Survey.Place.Inode && m.Err == nil && r.CreatedAt.Before(began) && a.outdated(r, generation) {
				a.outdate(r)
			}
		}
		a.saveIfDirty()
		if delete(a.surveys, m.Survey); len(a.surveys) == 0 {
			a.release()
		}
	})
}

func (a *Actor) outdated(r *record, generation string) bool {
	return r.prepare.Generation != generation &&
		!slices.ContainsFunc(a.grants, func(g *grant) bool { return g.Overlay.Generation == r.prepare.Generation })
}
