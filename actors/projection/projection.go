// Package projection is the actor that shows the store's spaces, pieces and cells as
// the tree at the mount's root. It never waits: a message that needs something from
// the store is parked, and served again once that is loaded.
//
// Owns: the cache of cells, the nodes of that tree, where each open handle's value
// is, and the gaps in stable arrays.
//
// Receives: the kernel's requests about those nodes; Refresh and Save from the handle
// actor; Prepare and Project; Changed; Inventory and Repair; and Permitted and Inspect.
//
// Sends: Mutation, Prepared and Projected to the coordinator; Attach, Refreshed and
// the like to the handle actor; Enter to the other trees; and CFC's requests to writeback.
//
// A restart reads all but the cache from the ledger, and has the kernel drop its own.
package projection

import (
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// Config is what every incarnation is given.
type Config struct {
	// Trees are the others that the mount has.
	Trees []messages.Tree
	// Spaces, if not empty, are the only ones in reach.
	Spaces []string
	// Root, if set, is the space whose directory is the mount's root.
	Root string
	// RootTree, unless it is the cells', has the names in the mount's root, but for the files about the mount.
	RootTree messages.Tree
	// HidesSnapshots leaves .snapshots out.
	HidesSnapshots bool
	Ack            messages.AckMode
	// StableArrays keeps the names of an array's elements when this mount removes one.
	StableArrays bool
	CFC          cfc.Policy
	// Program is the path of the command that scripts call, if it is known.
	Program string
	// CacheBudget is the memory for cells and catalogs, in bytes.
	CacheBudget int
}

// Projection is one incarnation of the actor.
type Projection struct {
	*vfs.Core[*node, *handle]
	cfg     Config
	root    *node
	cache   *cellcache.Cache
	planner *cellplan.Planner
	loads   map[*cellcache.Load]*loadCalls
	// byPiece has the open handles of each.
	byPiece   map[fabric.PieceID]*pieceHandles
	displaced []displaced
	barriers  barriers

	gapTable   ledger.Table[*gapRecord]
	gapRecords map[fabric.PieceID]*gapRecord

	// positions has how far each shard's feed has come.
	positions []fabric.Seq
	// behindFeed holds the messages to be served again when one has moved on.
	behindFeed []messages.Message
	// shown is the state of the connection by which the kernel has been given the write bits.
	shown *messages.StateChanged
	// spaces is the last list of them, which stands in for a routed store that is down.
	spaces []fabric.Space
}

var _ vfs.Tree[*node, *handle] = (*Projection)(nil)

// New returns an incarnation of the actor.
func New(env actors.Env, shared vfs.Config, cfg Config) *Projection {
	_, hasEntities := env.Backend.(fabric.Open)
	p := &Projection{
		cfg: cfg, positions: make([]fabric.Seq, len(routed.Shards(env.Backend))),
		cache: cellcache.New(cellcache.Config{Reachable: cfg.Spaces, ProgramPath: cfg.Program, HasEntities: hasEntities, Budget: cfg.CacheBudget}, time.Now()),
		loads: map[*cellcache.Load]*loadCalls{}, byPiece: map[fabric.PieceID]*pieceHandles{}, gapRecords: map[fabric.PieceID]*gapRecord{},
	}
	p.Core = vfs.New[*node, *handle](env, shared, messages.CellTree, p)
	p.planner = cellplan.New(cellplan.Config{
		Source: p.cache, Nodes: planNodes{p}, SameProcess: (&procfs.Processes{FS: env.Proc}).Same, CFC: cfg.CFC.Mode, StableArrays: cfg.StableArrays,
		SpaceIsRoot: cfg.Root != "",
	})
	p.root = &node{kind: layout.Dir, links: links{gaps: p.planner.Gaps}}
	if cfg.Root != "" {
		p.root.name, p.root.step = layout.Escape(cfg.Root), layout.Step{Role: layout.SpaceDir, Key: cfg.Root}
	}
	p.AddRoot(p.root)
	return p
}

// Receive implements actor.Actor.
func (p *Projection) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Restarting:
		p.repeatReleases()
	case messages.Message:
		p.planner.SetTime(time.Now())
		p.sweepBarriers()
		p.Retry(m)
		p.retireDisplaced()
		p.Invalidate()
	default:
		p.Core.Receive(ctx)
	}
}

// Recover implements vfs.Tree.
func (p *Projection) Recover() {
	p.recoverGaps()
	p.recoverNodes()
	p.recoverHandles()
	p.sweep(&sweep{nodes: append(p.Loaded, p.root)})
	p.load(cellcache.SpacesKey())
}

// A message may be served several times, so it changes nothing before its last use of the cache.

// ServeNode implements vfs.Tree.
func (p *Projection) ServeNode(request messages.NodeRequest, n *node) (reply messages.Reply, err error) {
	if n == p.root && p.isForRootTree(request) {
		return nil, p.Pass(p.cfg.RootTree.Info().Actor, request)
	}
	switch m := request.(type) {
	case *messages.Lookup:
		reply, err = p.lookup(m, n)
		if n == p.root && isMissing(err) && len(p.positions) > 1 && !p.Online(layout.Unescape(m.Name.Name)) {
			err = actors.StoreError(messages.ErrDisconnected) // it may be among the spaces that could not be listed
		}
	case *messages.Getattr:
		reply, err = p.getattr(m, n)
	case *messages.Access:
		reply, err = messages.Done{}, p.access(m, n)
	case *messages.Readlink:
		reply, err = p.readlink(m, n)
	case *messages.Getxattr:
		reply, err = p.getxattr(m, n)
	case *messages.Listxattr:
		reply, err = p.listxattr(m, n)
	case *messages.Setattr:
		reply, err = p.setattr(m, n)
	case *messages.Setxattr:
		err = p.setxattr(m, n)
	case *messages.Open:
		reply, err = p.open(m, n, 0)
	case *messages.Permitted:
		reply, err = p.open(m.Open, n, m.Handle)
	case *messages.LockFile:
		err = p.lock(m, n)
	case *messages.Granted:
		reply = messages.Done{}
	default:
		err = p.submit(m)
	}
	return reply, p.loadIfNeeded(request, err)
}

// ServeHandle implements vfs.Tree.
func (p *Projection) ServeHandle(request messages.HandleRequest, h *handle) (reply messages.Reply, err error) {
	switch m := request.(type) {
	case *messages.Refresh:
		reply, err = p.refresh(m, h)
	case *messages.Release:
		reply, err = messages.Done{}, p.release(m, h)
	default:
		err = messages.ErrUnsupported
	}
	return reply, p.loadIfNeeded(request, err)
}

// Serve implements vfs.Tree.
func (p *Projection) Serve(message messages.Message) (_ messages.Reply, err error) {
	switch m := message.(type) {
	case *messages.Sync:
		err = p.Pass(messages.Handles, m)
	case messages.Request:
		err = p.submit(m)
	case *messages.Prepare:
		err = p.prepare(m)
	case *messages.Project:
		p.project(m)
	case *replyDue:
		err = p.finishMutation(m)
	case *messages.Inspect:
		err = p.inspect(m)
	case *messages.Changed:
		p.changed(m)
	case *messages.Polled:
		p.advance(m.Shard, m.Position)
	case *messages.StateChanged:
		p.stateChanged(m)
	case *messages.LocksLost:
		p.locksLost(m)
	case *messages.Forget:
		p.publishMemory()
	case *messages.Inventory:
		p.inventory(m)
	case *messages.Repair:
		p.repair(m)
	case *loaded:
		p.loaded(m)
	case *intentRead:
		p.intentRead(m)
	case *sweep:
		p.sweep(m)
	case *barrierCheck:
		p.checkBarrier(m.barrier)
	case *releaseOverdue:
		p.releaseOverdue(m.handle)
	}
	if err = p.loadIfNeeded(message, err); err != nil && !errors.Is(err, vfs.ErrParked) {
		p.refuse(message, err)
	}
	return nil, err
}

// refuse answers a message of any kind with an error.
func (p *Projection) refuse(message messages.Message, err error) {
	switch m := message.(type) {
	case *messages.Prepare:
		p.Send(messages.Mutations, &messages.Prepared{Mutation: m.Mutation, Err: err})
	case *messages.Inspect:
		p.Send(messages.Writeback, &messages.Inspected{Inspect: m, Err: err})
	case *replyDue:
		// The commit stands; only the file that it made cannot be shown.
		m.plan.Stage(nil, messages.Weighted(err, messages.Quiet))
		p.Send(messages.Mutations, &messages.Projected{Mutation: m.plan.Mutation})
	case messages.Request:
		m.Token().Fail(err)
	}
}

// park notes that a message waits, where a signal may end it.
func park(m messages.Message) error {
	if request, ok := m.(messages.Request); ok {
		request.Token().Advance(messages.Queued)
	}
	return vfs.ErrParked
}

func (p *Projection) stateChanged(m *messages.StateChanged) {
	flipped := false
	for shard := range p.positions {
		flipped = flipped || (m.Of(shard) == messages.Online) != (p.shown.Of(shard) == messages.Online)
	}
	p.shown = m
	if flipped {
		p.invalidateAttrs(p.root)
	}
	relists := flipped && len(p.positions) > 1
	if relists {
		p.cache.ForgetListing(fabric.Change{Kind: fabric.SpaceCreated}, time.Now())
	}
	for l := range p.loads {
		if m.Of(p.Shard(l.Key.Space)) == messages.Reconciling || relists && l.Key.Kind == cellcache.Spaces {
			p.callStore(l) // the calls made before may never return
		}
	}
	for shard, position := range m.Positions {
		p.advance(shard, position)
	}
}

func isMissing(err error) bool { return errors.Is(err, fabric.ErrNotFound) }
