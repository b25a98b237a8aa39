package projection

import (
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// plan is what the projection has to remember of a mutation from its planning
// until it is shown. The feed may bring its changes before the coordinator does.
type plan struct {
	*messages.Mutation
	// edited is when a handle wrote the bytes that it commits. Skipped is set if they came too late.
	edited  messages.Stamp
	skipped bool
	// rewrites is the value that it writes whole, which may leave that as it is.
	rewrites *layout.Location
	spelling *layout.Spelling
	// link is the value of a symlink that it makes.
	link *fabric.Value

	gaps []*gapEdit
	// vacates is the name that it frees, and fills the one that it takes again.
	vacates, fills *vacancy
	// meant is what the removals before that one take, once they are made by name.
	meant []layout.Removal
}

// plans holds them by the ID of their commit.
type plans struct {
	byID    map[fabric.OpID]*plan
	sweepAt int
}

// keep also drops the plans of mutations that have failed, once their commits can no longer land.
func (p *Projection) keep(pl *plan) {
	const settled = 10 * time.Minute
	if len(p.plans.byID) >= p.plans.sweepAt {
		for id, old := range p.plans.byID {
			if old.Decided() && (len(old.gaps) == 0 || time.Since(old.Started) > settled) {
				delete(p.plans.byID, id)
				p.gaps.expect(id, nil)
			}
		}
		p.plans.sweepAt = 2*len(p.plans.byID) + 4
	}
	_, id := pl.Subject()
	p.plans.byID[id] = pl
	p.gaps.expect(id, pl.gaps)
}

// stampsOf returns when a change was heard of and, as far as is known, when its
// bytes were written. For a handle of this mount, that is the time of its last write.
func (p *Projection) stampsOf(change fabric.Change) (heard, written messages.Stamp) {
	pl, now := p.plans.byID[change.Op], messages.Now()
	_, timed := routed.Shards(p.Backend)[routed.ShardOf(p.Backend, change.Space)].(fabric.Newest)
	switch {
	case pl != nil && pl.edited != 0:
		return pl.edited, pl.edited
	case pl == nil && !timed:
		return now, 0 // a server's changes have the time at which they arrive
	}
	return now, now - messages.Stamp(max(0, time.Since(change.Time)))
}
