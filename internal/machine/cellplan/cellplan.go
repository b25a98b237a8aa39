// Package cellplan works out what a request to change the cells' tree means.
//
// Package layout has the rules that depend on stored values alone. This one adds
// what a mount has to remember: the gaps of stable arrays, the names that a process
// has just unlinked, how a scalar was spelled, and where each open file's value is now.
package cellplan

import (
	"cmp"
	"errors"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// Source is the cells, as far as they are loaded.
type Source interface {
	layout.Source
	InReach(space string) bool
}

// Node is one that the kernel holds.
type Node interface {
	Location() layout.Location
	// Names lead to it from the mount's root.
	Names() []string
	Inode() uint64
	IsDir() bool
	ThroughEntities() bool
}

// Nodes finds them. Its methods return nil for an ID that is not known.
type Nodes interface {
	Node(id messages.NodeID) Node
	Handle(id messages.HandleID) (*Position, Node)
}

// Config sets a Planner up.
type Config struct {
	Source Source
	Nodes  Nodes
	// SameProcess reports whether two threads are known to be in one.
	SameProcess func(a, b uint32) bool
	CFC         cfc.Mode
	// StableArrays keeps the names of an array's elements when this mount removes one.
	StableArrays bool
	// SpaceIsRoot is set if the mount shows one space's directory as its root.
	SpaceIsRoot bool
}

// Planner is the machine.
type Planner struct {
	Config
	Gaps   *Gaps
	Views  RemovedViews
	Scopes cfc.Scopes

	unlinks   unlinks
	spellings spellings
	// plans has those of mutations that are not shown yet, by the ID of their commit.
	plans   map[fabric.OpID]*Plan
	sweepAt int
	now     time.Time
}

// Plan is what has to be remembered of a mutation from its planning until it is
// shown. The feed may bring its changes before the coordinator does.
type Plan struct {
	*messages.Mutation
	// Edited is when a handle wrote the bytes that it commits. Skipped is set if they came too late.
	Edited  messages.Stamp
	Skipped bool
	// Rewrites is the value that it writes whole, which may leave that as it is.
	Rewrites *layout.Location
	// Spelling is that of the scalar that it renames.
	Spelling *layout.Spelling
	// link is the value of a symlink that it makes.
	link *fabric.Value

	gaps []gapEdit
	// vacates is the name that it frees, and fills the one that it takes again.
	vacates, fills *Unlink
	// meant is what the removals before that one take, once they are made by name.
	meant []layout.Removal
}

// New returns a Planner that remembers nothing.
func New(cfg Config) *Planner {
	return &Planner{
		Config: cfg, Gaps: NewGaps(), Views: RemovedViews{},
		unlinks: unlinks{byName: map[messages.Name]*Unlink{}}, plans: map[fabric.OpID]*Plan{},
	}
}

// SetTime comes before each step.
func (p *Planner) SetTime(now time.Time) {
	p.now = now
	p.unlinks.expire(now)
}

func isMissing(err error) bool { return errors.Is(err, fabric.ErrNotFound) }

// Place returns a directory's node, and what a name in it stands for.
func (p *Planner) Place(name messages.Name) (parent Node, step layout.Step, at layout.Location, err error) {
	if parent = p.Nodes.Node(name.Parent); parent == nil {
		return nil, step, at, fabric.ErrStale
	} else if !parent.IsDir() {
		return parent, step, at, fabric.ErrNotDir
	}
	at = parent.Location()
	step, isMountFile := layout.MountFile(name.Name)
	if !isMountFile || !p.SpaceIsRoot || at.Role != layout.SpaceDir {
		step, err = layout.Place(p.Source, at, name.Name)
	}
	p.Gaps.Descend(&at, step)
	return parent, step, at, err
}

// Prepare resolves a mutation whose turn has come, after some conflicts. Names are
// resolved only now, since the mutations ahead of it may have moved things.
func (p *Planner) Prepare(m *messages.Mutation, conflicts int) (*messages.Prepared, error) {
	pl, prepared := &Plan{Mutation: m}, &messages.Prepared{Mutation: m}
	planner, err := p.planner(pl, conflicts >= contendedAfter)
	if err == nil {
		prepared.Labelling, err = p.labelling(m, planner)
	}
	if err == nil && p.CFC.Checks() && !pl.Skipped {
		prepared.Need, err = p.need(pl, planner)
	}
	if err == nil {
		prepared.Planner, err = layout.WithPattern(p.Source, layout.Location{Space: m.Cell.Space, Piece: m.Cell.Piece}, planner)
	}
	if err == nil {
		p.keep(pl)
	}
	return prepared, err
}

// keep also drops the plans of mutations that have failed, once their commits can no longer land.
func (p *Planner) keep(pl *Plan) {
	const settledAfter = 10 * time.Minute
	if len(p.plans) >= p.sweepAt {
		for id, old := range p.plans {
			if old.Decided() && (len(old.gaps) == 0 || p.now.Sub(old.Started) > settledAfter) {
				delete(p.plans, id)
				p.Gaps.expect(id, nil)
			}
		}
		p.sweepAt = 2*len(p.plans) + 4
	}
	_, id := pl.Subject()
	p.plans[id] = pl
	p.Gaps.expect(id, pl.gaps)
}

// PlanOf returns that of a commit, or nil if that is not this mount's, or is shown already.
func (p *Planner) PlanOf(id fabric.OpID) *Plan { return p.plans[id] }

// Follow takes a change to a cell, from a commit or from the feed. It may see one twice.
func (p *Planner) Follow(change fabric.Change) {
	p.Gaps.Land(change.Op, change.Ref(), change.Previous)
	p.Gaps.follow(change)
	p.noteRewrites(change)
}

// Finish returns the plan of a mutation whose changes have been followed. It is empty after a restart.
func (p *Planner) Finish(id fabric.OpID, m *messages.Mutation) *Plan {
	pl := cmp.Or(p.plans[id], &Plan{Mutation: m})
	delete(p.plans, id)
	p.noteUnlinks(id, pl)
	return pl
}

// Replaces reports whether a create takes a name that its process had unlinked. It
// returns the value that was there, if that may be put back, and whether the name had stayed all the same.
func (pl *Plan) Replaces() (old *fabric.Value, permanent bool) {
	if pl.fills == nil {
		return nil, false
	}
	return pl.fills.Value, pl.fills.permanent
}
