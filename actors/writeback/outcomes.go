package writeback

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// failed says that a request which may have used a prepare has ended in an error.
type failed struct {
	messages.OnCleanupLane
	by    owner
	opens bool
	err   error
}

// watch has a request's failure come here, whoever gives it. It reports false
// if the request has had its answer.
func (a *Actor) watch(slot *messages.Slot, by owner, opens bool) bool {
	links := a.links
	return slot.OnReply(func(err error) {
		if err != nil && !slot.Origin.Tentative {
			links.Post(messages.Writeback, &failed{by: by, opens: opens, err: err})
		}
	})
}

// advance moves an owner's records on, unless they are stale.
func (a *Actor) advance(by owner, to status, diagnostic string) {
	for _, r := range a.records {
		if !r.Owner.is(by) || r.Status == stale || r.Status == finalized {
			continue
		}
		if r.enter(to, diagnostic); to == commitFailed {
			a.abort(r)
		} else {
			a.complete(r)
		}
		a.saver.dirty = true
	}
	a.publish()
}

func (a *Actor) failed(m *failed) {
	a.advance(m.by, commitFailed, messages.ErrnoName(m.err))
	a.dropGrants(func(g *grant) bool { return g.Owner.is(m.by) && (m.opens || g.Owner.Handle == 0) })
	a.saveIfDirty()
}

func (a *Actor) dropGrants(match func(*grant) bool) {
	before := len(a.grants)
	a.grants = slices.DeleteFunc(a.grants, match)
	a.saver.dirty = a.saver.dirty || len(a.grants) != before
}

// finalize ends a committed mutation's records. A new file's handle gets the
// grant of its creation.
func (a *Actor) finalize(m *messages.Mutation) {
	by := ownerOf(m)
	if g := a.grantOf(by); g != nil {
		before := *g
		if created, ok := m.Staged().(messages.Created); ok {
			g.Owner.Handle, g.Inode = created.Handle, created.Entry.Attr.Inode
		}
		g.Generation = ""
		a.saver.dirty = a.saver.dirty || before.Generation != "" || before.Owner != g.Owner
	}
	a.advance(by, finalized, "")
	done := func(error) { // the commit stands, whatever the file says
		if a.drop(func(r *record) bool { return r.Status == finalized && r.Owner.is(by) }) {
			a.save(nil)
		}
		a.links.Send(messages.Mutations, &messages.Finalized{Mutation: m})
	}
	if a.saver.dirty {
		a.save(done)
	} else {
		done(nil)
	}
}

// closed ends what a handle was granted, whether or not it committed.
func (a *Actor) closed(handle messages.HandleID) {
	a.dropGrants(func(g *grant) bool { return g.Owner.Handle == handle })
	if a.drop(func(r *record) bool { return r.Owner.Handle == handle && !r.Status.spent() }) || a.saver.dirty {
		a.save(nil)
	}
}
