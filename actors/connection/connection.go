// Package connection is the actor that watches the store. It runs the connection
// machine of package connstate, follows the change feed, and holds an open until the
// feed has brought every commit that came before it. A feed that fails while
// probes succeed is replaced by polling, and tried again.
//
// Owns: the machine, the position in each shard's feed, and the requests that wait for one.
//
// Receives: CatchUp, Committed, Trouble, FeedSuspect, and the answers to what it sends.
//
// Sends: Changed to the projection, FilesChanged to the files actor, Reconcile to
// the coordinator, and Poll to the audit actor. It publishes StateChanged.
//
// A restart reads the positions, and whether it was online, from the ledger.
package connection

import (
	"context"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/connstate"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// offlineCounter is the ledger's word that is not zero while the mount is not online.
const offlineCounter = 0

// Config is what every incarnation is given.
type Config struct {
	// Eventual lets an open go ahead of the feed.
	Eventual bool
}

// Actor is one incarnation of the connection actor.
type Actor struct {
	actors.Env
	Config
	machine   *connstate.Machine
	section   *ledger.Section
	positions ledger.Table[*position]
	feeds     []*feed
}

// answered is a worker's result. It has heads if it has read those.
type answered struct {
	messages.OnCleanupLane
	ticket connstate.Ticket
	heads  []fabric.Seq
	err    error
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor {
	return &Actor{Env: env, Config: cfg, machine: connstate.New(env.Slots.Deadlines.Probe)}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
	case *messages.Restarted:
		a.restarted(m.Actor)
	case *messages.Trouble:
		a.machine.Trouble(m.Err, m.Doubtful)
	case *messages.Reconciled:
		a.machine.Settled()
	case *connstate.Timeout:
		a.machine.TimedOut(m)
	case *answered:
		a.answered(m)
	case *batch:
		a.forward(m)
	case *messages.Applied:
		a.applied(a.feeds[m.Shard], m.Position)
	case *messages.FeedSuspect:
		a.feedsFailed(errMissedChange)
	case *pollDue:
		a.poll(m)
	case *headPolled:
		a.headPolled(m)
	case *messages.Polled:
		a.feeds[m.Shard].polled = max(a.feeds[m.Shard].polled, m.Position)
		a.feedMoved(a.feeds[m.Shard])
	case *messages.CatchUp:
		a.await(m)
	case *messages.Committed:
		a.noteCommitted(m)
	case *headChecked:
		a.headChecked(m)
	case *feedOverdue:
		a.feedOverdue(m.feed)
	}
	for effects := a.machine.Take(); len(effects) > 0; effects = a.machine.Take() {
		for _, effect := range effects {
			a.do(effect)
		}
	}
}

func (a *Actor) start() {
	a.section = a.Ledger.Open(ledger.Connection)
	a.openFeeds()
	if a.section.Counter(offlineCounter).Load() != 0 {
		a.machine.Reconnect()
		return
	}
	a.entered(connstate.Entered{From: messages.Online, To: messages.Online})
	a.Publish(a.stateChanged())
	for _, f := range a.feeds {
		a.startFeed(f)
	}
}

func (a *Actor) restarted(who messages.Actor) {
	for _, f := range a.feeds {
		if who == messages.Projection && (f.call == nil || f.position != f.saved.seq) {
			f.position = f.saved.seq
			a.startFeed(f)
		}
	}
	a.Send(who, a.stateChanged())
	if who == messages.Mutations && a.machine.State == messages.Reconciling {
		a.Send(messages.Mutations, &messages.Reconcile{})
	}
}

func (a *Actor) online() bool { return a.machine.State == messages.Online }

func (a *Actor) do(effect machine.Effect) {
	switch e := effect.(type) {
	case connstate.Probe:
		a.probe(e)
	case connstate.ReadHeads:
		a.readHeads(e.Ticket)
	case connstate.Entered:
		a.entered(e)
	case connstate.Repeat:
		a.Publish(a.stateChanged())
	case connstate.RestartFeeds:
		for _, f := range a.feeds {
			a.retryFeed(f, f.position)
		}
	case connstate.FeedsStalled:
		a.feedsFailed(e.Cause)
	default:
		a.Do(effect)
	}
}

func (a *Actor) probe(e connstate.Probe) {
	if a.machine.State == messages.Reconnecting {
		a.Recorder.Update(func(s *observability.Status) { s.Connection.ReconnectAttempts++ })
	}
	resetter, canReset := a.Backend.(fabric.Resetter)
	if canReset && e.Reset {
		a.Recorder.Event("store.reset")
	}
	a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
		result := &answered{ticket: e.Ticket}
		if canReset && e.Reset {
			result.err = resetter.Reset(ctx)
		}
		if result.err == nil {
			result.err = a.Backend.Ping(ctx)
		}
		return result
	})
}

func (a *Actor) readHeads(ticket connstate.Ticket) {
	a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
		result := &answered{ticket: ticket, heads: make([]fabric.Seq, len(a.feeds))}
		for i := 0; i < len(a.feeds) && result.err == nil; i++ {
			result.heads[i], result.err = a.feeds[i].backend.Head(ctx)
		}
		return result
	})
}

func (a *Actor) answered(m *answered) {
	if a.machine.Answered(m.ticket, m.err) {
		for i, head := range m.heads {
			a.feeds[i].target = head
		}
		a.machine.FeedsMoved(a.feedsAtTarget())
	}
}

func (a *Actor) entered(e connstate.Entered) {
	a.Recorder.Update(func(s *observability.Status) {
		c := &s.Connection
		c.State, c.Disconnected = string(e.To), e.To != messages.Online
		if e.Cause != nil {
			c.LastError = new(e.Cause.Error())
		}
		if e.From == messages.Online && c.Disconnected {
			c.DisconnectCount++
			c.LastDisconnectReason, c.ReconnectAttempts = c.LastError, 0
		}
	})
	a.publishRealtime()
	if e.From == e.To {
		return
	}
	if a.online() {
		a.section.Counter(offlineCounter).Store(0)
	} else {
		a.section.Counter(offlineCounter).Store(1)
	}
	a.Publish(a.stateChanged())
	a.awaitAgain()
	details := []attribute.KeyValue{attribute.String("from", string(e.From)), attribute.String("to", string(e.To))}
	if e.Cause != nil {
		details = append(details, attribute.String("cause", e.Cause.Error()))
	}
	a.Recorder.Event("connection.change", details...)
}

func (a *Actor) stateChanged() *messages.StateChanged {
	m := &messages.StateChanged{State: a.machine.State}
	for _, f := range a.feeds {
		m.Positions = append(m.Positions, f.reached())
	}
	return m
}
