// Package connection is the actor that watches the store. It runs the connection
// machine of package connstate, follows the change feed, and holds an open until the
// feed has brought every commit that came before it. A feed that fails while
// probes succeed is replaced by polling, and tried again.
//
// Owns: for each shard of the store a machine, the position in its feed, and the requests that wait for that.
//
// Receives: CatchUp, Committed, Trouble, FeedSuspect, and the answers to what it sends.
//
// Sends: Changed to the projection, FilesChanged to the files actor, Reconcile to
// the coordinator, and Poll to the audit actor. It publishes StateChanged.
//
// A restart reads the positions, and which shards were online, from the ledger.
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

// offlineCounter is the ledger's word that has a bit for each shard that is not online.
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
	section   *ledger.Section
	positions ledger.Table[*position]
	feeds     []*feed
}

// answered is a worker's result. It has a head if it has read that.
type answered struct {
	messages.OnCleanupLane
	feed   *feed
	ticket connstate.Ticket
	head   *fabric.Seq
	err    error
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor { return &Actor{Env: env, Config: cfg} }

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
	case *messages.Restarted:
		a.restarted(m.Actor)
	case *messages.Trouble:
		a.trouble(m)
	case *messages.Reconciled:
		a.feeds[m.Shard].machine.Settled()
	case *connstate.Timeout:
		a.feeds[m.Shard].machine.TimedOut(m)
	case *answered:
		a.answered(m)
	case *batch:
		a.forward(m)
	case *messages.Applied:
		a.applied(a.feeds[m.Shard], m.Position)
	case *messages.FeedSuspect:
		for _, f := range a.feeds {
			a.feedFailed(f, errMissedChange)
		}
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
	for _, f := range a.feeds {
		for effects := f.machine.Take(); len(effects) > 0; effects = f.machine.Take() {
			for _, effect := range effects {
				a.do(f, effect)
			}
		}
	}
}

func (f *feed) bit() uint64 { return 1 << (f.shard % 64) }

func (f *feed) online() bool { return f.machine.State == messages.Online }

func (a *Actor) start() {
	a.section = a.Ledger.Open(ledger.Connection)
	a.openFeeds()
	for _, f := range a.feeds {
		if a.section.Counter(offlineCounter).Load()&f.bit() != 0 {
			f.machine.Reconnect()
		} else {
			a.startFeed(f)
		}
	}
	if event := a.stateChanged(); event.State == messages.Online {
		a.entered(a.feeds[0], connstate.Entered{From: messages.Online, To: messages.Online})
		a.Publish(event)
	}
}

func (a *Actor) restarted(who messages.Actor) {
	a.Send(who, a.stateChanged())
	for _, f := range a.feeds {
		if who == messages.Projection && (f.call == nil || f.position != f.saved.seq) {
			f.position = f.saved.seq
			a.startFeed(f)
		}
		if who == messages.Mutations && f.machine.State == messages.Reconciling {
			a.Send(messages.Mutations, &messages.Reconcile{Shard: f.shard})
		}
	}
}

func (a *Actor) trouble(m *messages.Trouble) {
	for _, f := range a.feeds {
		if m.Space == "" || a.Shard(m.Space) == f.shard {
			f.machine.Trouble(m.Err, m.Doubtful)
		}
	}
}

func (a *Actor) do(f *feed, effect machine.Effect) {
	switch e := effect.(type) {
	case connstate.Probe:
		a.probe(f, e)
	case connstate.ReadHeads:
		a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
			head, err := f.backend.Head(ctx)
			return &answered{feed: f, ticket: e.Ticket, head: &head, err: err}
		})
	case connstate.Entered:
		a.entered(f, e)
	case connstate.Repeat:
		a.Publish(a.stateChanged())
	case connstate.RestartFeeds:
		a.retryFeed(f, f.position)
	case connstate.FeedsStalled:
		a.feedFailed(f, e.Cause)
	default:
		a.Do(effect)
	}
}

func (a *Actor) probe(f *feed, e connstate.Probe) {
	if f.machine.State == messages.Reconnecting {
		a.Recorder.Update(func(s *observability.Status) { s.Connection.ReconnectAttempts++ })
	}
	resetter, canReset := f.backend.(fabric.Resetter)
	if canReset && e.Reset {
		a.Recorder.Event("store.reset")
	}
	a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
		result := &answered{feed: f, ticket: e.Ticket}
		if canReset && e.Reset {
			result.err = resetter.Reset(ctx)
		}
		if result.err == nil {
			result.err = f.backend.Ping(ctx)
		}
		return result
	})
}

func (a *Actor) answered(m *answered) {
	if f := m.feed; f.machine.Answered(m.ticket, m.err) {
		if m.head != nil {
			f.target = *m.head
		}
		f.machine.FeedsMoved(f.reached() >= f.target)
	}
}

func (a *Actor) entered(f *feed, e connstate.Entered) {
	event := a.stateChanged()
	a.Recorder.Update(func(s *observability.Status) {
		c := &s.Connection
		c.State, c.Disconnected = string(event.State), event.State != messages.Online
		if len(event.Shards) > 1 {
			c.Stores = nil
			for _, state := range event.Shards {
				c.Stores = append(c.Stores, string(state))
			}
		}
		if e.Cause != nil {
			c.LastError = new(e.Cause.Error())
		}
		if e.From == messages.Online && e.To != messages.Online {
			c.DisconnectCount++
			c.LastDisconnectReason, c.ReconnectAttempts = c.LastError, 0
		}
	})
	a.publishRealtime()
	if e.From == e.To {
		return
	}
	if f.online() {
		a.section.Counter(offlineCounter).And(^f.bit())
	} else {
		a.section.Counter(offlineCounter).Or(f.bit())
	}
	a.Publish(event)
	a.awaitAgain(f)
	details := []attribute.KeyValue{attribute.String("from", string(e.From)), attribute.String("to", string(e.To))}
	if len(a.feeds) > 1 {
		details = append(details, attribute.Int("store", f.shard))
	}
	if e.Cause != nil {
		details = append(details, attribute.String("cause", e.Cause.Error()))
	}
	a.Recorder.Event("connection.change", details...)
}

func (a *Actor) stateChanged() *messages.StateChanged {
	m := &messages.StateChanged{State: messages.Online}
	for _, f := range a.feeds {
		m.Positions, m.Shards = append(m.Positions, f.reached()), append(m.Shards, f.machine.State)
		if m.State == messages.Online {
			m.State = f.machine.State
		}
	}
	return m
}
