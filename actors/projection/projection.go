// Package projection is the actor that shows the store as a tree. It holds only
// confirmed state: a revision enters from a load, a commit or the change feed.
//
// It answers lookups, attributes and opens, tells the handle actor what a
// handle points at, resolves mutations for the coordinator, and works out what
// the kernel has to drop when something changes. It never waits: a message that
// needs something from the store is put aside and served again once that is
// loaded.
//
// Its state is the cache of cells and catalogs, the nodes that the kernel
// knows, a pin for each open handle, and the gaps in stable arrays. A restart reads
// all but the cache from the ledger, begins with an empty cache, and has the kernel drop its own.
package projection

import (
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Backend   fabric.Backend
	Ledger    *ledger.Ledger
	Recorder  *observability.Recorder
	Kernel    messages.KernelCache
	Deadlines messages.Deadlines
	// Spaces, if not empty, are the only ones in reach.
	Spaces   []string
	ReadOnly bool
	Ack      messages.AckMode
	// StableArrays keeps the names of an array's elements when this mount removes one.
	StableArrays bool
	CFC          cfc.Policy
	// Program is the path of the command that scripts call, if it is known.
	Program string
	// Owner is the user who, besides root, may read .sync.
	Owner uint32
	// CacheBudget is the memory for cells and catalogs, in bytes.
	CacheBudget int
	// NodeBudget is the number of nodes past which the kernel is made to forget files.
	NodeBudget int
}

// Projection is one life of the actor.
type Projection struct {
	Config
	links messages.Links
	cache *cache
	nodes *nodeTable
	pins  *pinTable
	gaps  *gapTable

	online bool
	// positions has how far each shard's feed has come.
	positions []fabric.Seq
	// awaiting holds commits that the feed has yet to bring.
	awaiting []*messages.Project
	// behindFeed holds requests to be served again when it has moved on.
	behindFeed []messages.Message
	scopes     cfc.Scopes
	barriers   barriers
	ghosts     ghosts
	vacancies  vacancies
	plans      plans
	spellings  spellings
	// retried has the opens that were given ESTALE for the name of their piece.
	retried   map[visit]struct{}
	processes procfs.Processes
	// fences has the session in which each locked node was locked.
	fences map[messages.NodeID]int64
	// stale gathers what the current message outdates in the kernel.
	stale messages.Invalidation
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Projection {
	return &Projection{
		Config: cfg, links: links, online: true, cache: newCache(cfg, time.Now()), ghosts: newGhosts(),
		vacancies: vacancies{byName: map[messages.Name]*vacancy{}}, plans: plans{byID: map[fabric.OpID]*plan{}}, fences: map[messages.NodeID]int64{}, retried: map[visit]struct{}{},
		positions: make([]fabric.Seq, len(routed.Shards(cfg.Backend))),
	}
}

// Receive implements actor.Actor.
func (p *Projection) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		p.gaps = openGapTable(p.Ledger.Open(ledger.Arrays))
		p.nodes = openNodeTable(p.Ledger.Open(ledger.Nodes), p.gaps)
		p.pins = openPinTable(p.Ledger.Open(ledger.Pins), p.nodes)
		p.outdateAll(false)
		p.load(spacesKey())
	case *actor.Restarting:
		p.handOver()
		return
	case messages.Message:
		p.sweepBarriers()
		p.vacancies.expire()
		p.serve(m)
		p.detachDisplaced()
	default:
		return
	}
	p.invalidate(nil)
}

// errPutAside is the outcome of a message that waits, and will be served again.
const errPutAside messages.Error = "put aside"

func (p *Projection) serve(m messages.Message) {
	if request, ok := m.(messages.Request); ok && m.Lane() == messages.Regular && !request.Token().Advance(messages.Validating) {
		return
	}
	switch err := p.try(m); {
	case errors.Is(err, errNotLoaded):
		l := p.load(p.cache.wanted)
		l.join(m)
	case err != nil && !errors.Is(err, errPutAside):
		p.refuse(m, err)
	}
}

// try may run several times for one message, so it changes nothing before its
// last use of the cache.
func (p *Projection) try(message messages.Message) error {
	switch m := message.(type) {
	case *messages.Lookup:
		return p.lookup(m)
	case *messages.Getattr:
		return p.getattr(m)
	case *messages.Access:
		return p.access(m)
	case *messages.Readlink:
		return p.readlink(m)
	case *messages.Getxattr:
		return p.getxattr(m)
	case *messages.Listxattr:
		return p.listxattr(m)
	case *messages.Setattr:
		return p.setattr(m)
	case *messages.Setxattr:
		return p.setxattr(m)
	case *messages.Open:
		return p.open(m, 0)
	case *messages.Permitted:
		return p.open(m.Open, m.Handle)
	case *messages.Survey:
		return p.survey(m)
	case *messages.Refresh:
		return p.refresh(m)
	case *messages.Release:
		p.release(m)
	case *messages.Lock:
		return p.lock(m)
	case *messages.Granted:
		p.granted(m)
	case *messages.Fence:
		p.fence(m)
	case *messages.LocksLost:
		p.locksLost(m)
	case *messages.CheckHandle:
		p.checkHandle(m)
	case *messages.Forget:
		p.forget(m)
	case *messages.Sync:
		p.links.Send(messages.Handles, m)
	case *messages.Prepare:
		return p.prepare(m)
	case *messages.Project:
		p.project(m)
	case *conclusion:
		return p.conclude(m)
	case *messages.Changed:
		p.changed(m)
	case *messages.StateChanged:
		p.stateChanged(m)
	case *messages.Restarted:
		if m.Actor == messages.Handles {
			p.repeatReleases()
		}
	case *messages.Inventory:
		p.inventory(m)
	case *messages.Repair:
		p.repair(m)
	case *messages.Polled:
		p.advance(m.Shard, m.Position)
	case *intent:
		p.learnIntent(m)
	case *sweep:
		p.sweep(m)
	case *loaded:
		p.loaded(m)
	case *barrierCheck:
		p.recheck(m.barrier)
	case messages.Request:
		return p.submit(m)
	}
	return nil
}

func (p *Projection) refuse(message messages.Message, err error) {
	switch m := message.(type) {
	case *messages.Prepare:
		p.links.Send(messages.Mutations, &messages.Prepared{Mutation: m.Mutation, Err: err})
	case *messages.Survey:
		p.links.Send(messages.Writeback, &messages.Surveyed{Survey: m, Err: err})
	case *conclusion:
		// The commit stands; only the file that it made cannot be shown.
		m.mutation.Stage(nil, messages.Weighted(err, messages.Quiet))
		p.links.Send(messages.Mutations, &messages.Projected{Mutation: m.mutation})
	case messages.Request:
		m.Token().Fail(err)
	}
}

// handOver passes the requests that were put aside to the next life. The
// coordinator repeats its own questions.
func (p *Projection) handOver() {
	waiting := append(p.barriers.waiting(), p.behindFeed...)
	for _, l := range p.cache.loads {
		waiting = append(append(waiting, l.waiters...), l.later...)
	}
	for _, b := range p.barriers.round {
		if b.final && !crashed(b.slot) {
			waiting = append(waiting, &messages.Release{Slot: b.slot, On: messages.On{Handle: b.pin.handle}})
		}
	}
	for _, m := range waiting {
		if _, ok := m.(messages.Request); ok {
			p.links.Send(messages.Projection, m)
		}
	}
}

func (p *Projection) stateChanged(m *messages.StateChanged) {
	if online := m.State == messages.Online; online != p.online {
		p.online = online
		p.outdateAttrs(p.nodes.root) // the write bits
	}
	if m.State == messages.Reconciling {
		p.restartLoads()
	}
	for shard, position := range m.Positions {
		p.advance(shard, position)
	}
}

// writeRefusal returns why nothing can be written now, or nil.
func (p *Projection) writeRefusal() error {
	switch {
	case p.ReadOnly:
		return messages.ErrReadOnly
	case !p.online:
		return messages.ErrDisconnected
	}
	return nil
}
