// Package mutation is the coordinator: the actor that orders mutations, limits
// how many run, takes each through the stages of package mutationstate, and
// answers it. One cell, file or directory runs one mutation at a time, in order of
// arrival. A commit whose outcome is unknown blocks that queue until its receipt
// settles it, and is never replayed.
//
// Owns: the queues, the journal of commits, and those that are unsettled.
//
// Receives: Mutation, Sync, SaveFiles, Reconcile, and the answers to what it sends.
//
// Sends: Prepare and Project to the mutation's tree, Evaluate to the runtime,
// Authorize, Landed and Finalize to CFC writeback, and Committed, Trouble and
// Reconciled to the connection actor.
//
// A restart settles the commits in the journal, and answers their callers from the receipts.
package mutation

import (
	"cmp"
	"maps"
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/keyqueue"
	"github.com/fabricfs/fabricfs/internal/machine/mutationstate"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Limits on the mutations that run. The others wait, as far as the mailbox has room.
const (
	MaxActive         = 32
	MaxActivePerSpace = 16
	// reserved of either are kept from the commits that may wait for object storage.
	reserved = 4
)

// Config is what every incarnation is given.
type Config struct {
	// ChecksLabels is set if CFC writeback has a say in mutations.
	ChecksLabels bool
	// Author is recorded with each commit, with its caller's user ID.
	Author fabric.Author
	// OnStage, if set, is told of every stage entered. It must not block.
	OnStage func(messages.Stage)
}

// Coordinator is one incarnation of the actor.
type Coordinator struct {
	actors.Env
	Config
	journal *journal
	// states has each shard's.
	states []messages.ConnectionState

	operations map[*messages.Mutation]*operation
	arrivals   uint64
	queues     *keyqueue.Queues[fabric.CellRef, *operation]
	unsettled  map[fabric.OpID]*unsettled
	// reconciling has the shards whose Reconcile is not answered yet.
	reconciling map[int]bool
	syncs       []*syncPoint
}

// operation is a mutation in the coordinator's hands.
type operation struct {
	*messages.Mutation
	arrival uint64
	stage   messages.Stage
	timer   messages.Timer

	// What its stages have left for the next.
	id        fabric.OpID
	prepared  *messages.Prepared
	commit    fabric.Commit
	entry     *entry
	abort     func()
	conflict  *fabric.ConflictError
	conflicts int
	changes   []fabric.Change
	// position is set instead of changes if only the receipt is known.
	position fabric.Seq

	// question is the message to another actor that is not answered yet.
	question messages.Message
	asked    messages.Actor
}

// MayStall implements keyqueue.Staller.
func (op *operation) MayStall() bool { return op.NeedsBucket }

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Coordinator {
	c := &Coordinator{
		Env: env, Config: cfg, states: slices.Repeat([]messages.ConnectionState{messages.Online}, len(routed.Shards(env.Backend))),
		operations: map[*messages.Mutation]*operation{}, unsettled: map[fabric.OpID]*unsettled{}, reconciling: map[int]bool{},
	}
	c.queues = keyqueue.New[fabric.CellRef, *operation](keyqueue.Limits[fabric.CellRef]{
		Active: MaxActive, PerGroup: MaxActivePerSpace, Group: func(cell fabric.CellRef) string { return cell.Space }, Paused: c.offline, Reserved: reserved,
	})
	return c
}

func (c *Coordinator) offline(cell fabric.CellRef) bool {
	return c.states[c.Shard(cell.Space)] != messages.Online
}

// Receive implements actor.Actor.
func (c *Coordinator) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		c.recover()
	case *actor.Stopping:
		for _, op := range c.inOrder() {
			c.giveUp(op, mutationstate.Stopping)
		}
		return
	case *messages.Mutation:
		c.admit(m)
	case *messages.Prepared:
		c.prepared(m)
	case *messages.Authorized:
		c.authorized(m)
	case *messages.Planned:
		c.planned(m)
	case *committed:
		c.committed(m)
	case *settled:
		c.settled(m)
	case *messages.Projected:
		c.step(c.operations[m.Mutation], mutationstate.Projected, nil)
	case *messages.Finalized:
		c.step(c.operations[m.Mutation], mutationstate.Finalized, nil)
	case *overdue:
		c.giveUp(c.operations[m.mutation], mutationstate.Overdue)
	case *messages.Sync:
		c.sync(m)
	case *messages.SaveFiles:
		m.Finish(messages.Done{}, c.doubt(m.Shard))
	case *messages.Reconcile:
		c.reconcile(m.Shard)
	case *messages.StateChanged:
		c.stateChanged(m)
	case *messages.Restarted:
		c.askAgain(m.Actor)
	default:
		return
	}
	c.dispatch()
	c.publish()
}

func (c *Coordinator) publish() {
	c.Recorder.Update(func(s *observability.Status) {
		s.Mutations.InFlight, s.Mutations.Queued = c.queues.Active(), len(c.operations)-c.queues.Active()
		s.Mutations.Committing = c.journal.open
	})
}

func (c *Coordinator) inOrder() []*operation {
	return slices.SortedFunc(maps.Values(c.operations), func(a, b *operation) int { return cmp.Compare(a.arrival, b.arrival) })
}

func (c *Coordinator) stateChanged(m *messages.StateChanged) {
	for shard := range c.states {
		c.states[shard] = m.Of(shard)
	}
	for _, op := range c.inOrder() {
		if m.Of(c.Shard(op.Cell.Space)) == messages.Reconnecting {
			c.step(op, mutationstate.Turn, messages.ErrDisconnected) // which only those that are queued take
		}
	}
}

// markSuspect stops admitting without waiting for the connection actor, so that
// the write after a timeout fails at once.
func (c *Coordinator) markSuspect(space string, cause error) {
	if shard := c.Shard(space); c.states[shard] == messages.Online {
		c.states[shard] = messages.Suspect
	}
	c.Send(messages.Connection, &messages.Trouble{Space: space, Err: cause})
}

// askAgain repeats the questions that a crashed actor has not answered.
func (c *Coordinator) askAgain(who messages.Actor) {
	for _, op := range c.inOrder() {
		switch {
		case op.question == nil || op.asked != who:
		case op.Once && who == messages.Runtime:
			c.fail(op, messages.ErrCrashed)
		default:
			c.Send(who, op.question)
		}
	}
	for shard := range c.states {
		if who == messages.Connection && c.hasUnsettled(shard) {
			c.reconcile(shard)
		}
	}
}
