// Package mutation is the coordinator: the actor that orders mutations, limits
// how many run, and gives each its verdict.
//
//	queued → validating → cfc-prepared → applying → syncing → projecting → finalizing → succeeded
//
// From any stage a mutation may end as failed-known, timed-out-unknown or
// disconnected-readonly. One cell runs one mutation at a time, in order of
// arrival. A commit whose outcome is unknown holds its cell until its receipt
// is settled, and is never replayed.
//
// It receives Mutation, Prepared, Authorized, Planned, Projected, Finalized, Sync,
// Reconcile, StateChanged and Restarted. Its state is the queues and the commits
// in doubt. Every commit is in the ledger before it begins, so a restart settles
// those that were under way, and answers their callers from the receipts.
package mutation

import (
	"container/list"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Limits on mutations. Past the first two they wait, within their deadlines;
// past the last they fail.
const (
	MaxActive         = 32
	MaxActivePerSpace = 16
	MaxWaiting        = 8192
)

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	// Gateway is the mount's ID in its fleet.
	Gateway string
	// Probe bounds a call that asks for a receipt.
	Probe time.Duration
	// ChecksLabels is set if the writeback actor has a say in mutations.
	ChecksLabels bool
	// OnStage, if set, is told of every stage entered. It must not block.
	OnStage func(messages.Stage)
}

// Coordinator is one life of the actor.
type Coordinator struct {
	Config
	links   messages.Links
	journal *journal
	state   messages.ConnectionState

	operations map[*messages.Mutation]*operation
	arrivals   uint64
	lines      map[fabric.CellRef]*line
	// ready holds the lines that wait only for a global or per-space place.
	ready       list.List
	active      int
	activeIn    map[string]int
	doubts      map[fabric.OpID]*doubt
	reconciling bool
	syncs       []*syncPoint
}

// operation is a mutation in the coordinator's hands.
type operation struct {
	*messages.Mutation
	arrival uint64
	stage   messages.Stage
	line    *line
	place   *list.Element // in line.waiting, while queued
	timer   *time.Timer
	holds   bool // one of the active places

	id        fabric.OpID
	entry     *entry // in the journal, once a commit has begun
	prepared  *messages.Prepared
	abort     func()
	conflicts int
	// asked is the question to another actor that is not answered yet.
	asked messages.Message
	askee messages.Actor
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Coordinator {
	return &Coordinator{
		Config: cfg, links: links, state: messages.Online,
		operations: map[*messages.Mutation]*operation{},
		lines:      map[fabric.CellRef]*line{},
		activeIn:   map[string]int{},
		doubts:     map[fabric.OpID]*doubt{},
	}
}

// Receive implements actor.Actor.
func (c *Coordinator) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		c.recover()
	case *actor.Restarting:
		c.handOver()
		return
	case *actor.Stopping:
		c.stop()
		return
	case *messages.Mutation:
		c.admit(m)
	case *inherited:
		c.admit(m.mutation)
	case *messages.Prepared:
		c.prepared(m)
	case *messages.Authorized:
		c.authorized(m)
	case *messages.Finalized:
		c.finalized(m)
	case *messages.Planned:
		c.planned(m)
	case *applied:
		c.applied(m)
	case *messages.Projected:
		c.projected(m)
	case *overdue:
		c.overdue(m)
	case *settled:
		c.settled(m)
	case *messages.Sync:
		c.sync(m)
	case *messages.Reconcile:
		c.reconcile()
	case *messages.StateChanged:
		c.stateChanged(m.State)
	case *messages.Restarted:
		c.restarted(m.Actor)
	default:
		return
	}
	c.dispatch()
	c.publish()
}

func (c *Coordinator) publish() {
	c.Recorder.Update(func(s *observability.Status) {
		s.Mutations.InFlight, s.Mutations.Queued = c.active, len(c.operations)-c.active
		s.Mutations.Committing = c.journal.open
	})
}

func (c *Coordinator) enter(op *operation, stage messages.Stage) {
	op.stage = stage
	op.Event(string(stage))
	if c.OnStage != nil {
		c.OnStage(stage)
	}
}

func (c *Coordinator) stateChanged(state messages.ConnectionState) {
	if c.state = state; state != messages.Reconnecting {
		return
	}
	for _, op := range c.operations {
		if op.stage == messages.StageQueued {
			c.fail(op, messages.ErrDisconnected)
		}
	}
}

// distrust closes the gate without waiting for the connection actor, so that
// the write after a timeout fails at once.
func (c *Coordinator) distrust(cause error) {
	if c.state == messages.Online {
		c.state = messages.Suspect
	}
	c.links.Send(messages.Connection, &messages.Trouble{Err: cause})
}
