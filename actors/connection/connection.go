// Package connection is the actor that watches the store. It follows the change
// feed for the projection, and decides whether writes are admitted:
//
//	online → suspect → readOnly-reconnecting → reconciling → online
//
// Trouble makes it suspect. A probe that fails makes it reconnect, with capped
// and jittered backoff, and now and then reset the backend. A probe that succeeds starts reconciling: the
// coordinator settles its unknown outcomes, and the feed catches up.
//
// A feed that fails while probes succeed is replaced by polling, and tried again.
//
// It holds an open until the feed has brought every commit that came before it.
//
// It receives CatchUp, Committed, Trouble, Reconciled, FeedSuspect, Polled and Restarted. Its state is the machine
// and the position in each shard's feed. A restart reads those, and whether it was
// online, from the ledger.
package connection

import (
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/cenkalti/backoff/v5"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
	// resetAfter is how many attempts fail before the backend is reset.
	resetAfter = 4
	// benefitOfDoubt is how long the mount stays online while a probe looks
	// into a call that may only have been slow.
	benefitOfDoubt = 250 * time.Millisecond
)

// degradedCounter is the ledger's word for not being online.
const degradedCounter = 0

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	// Probe bounds each call that tests the store.
	Probe time.Duration
	// Eventual lets an open go ahead of the feed.
	Eventual bool
}

// Actor is one life of the connection actor.
type Actor struct {
	Config
	links messages.Links
	book  *ledger.Book

	state   messages.ConnectionState
	backoff backoff.ExponentialBackOff
	// attempt numbers the way back to online. Answers to earlier ones are ignored.
	attempt  int
	probing  bool
	failures int
	// settled is set once the feeds have their targets.
	settled bool
	feeds   []*feed
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	return &Actor{Config: cfg, links: links, state: messages.Online, backoff: backoff.ExponentialBackOff{
		InitialInterval: firstRetry, MaxInterval: lastRetry, Multiplier: 2, RandomizationFactor: 0.3,
	}}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
	case *actor.Restarting:
		for _, waiting := range a.takeWaiting() {
			a.links.Send(messages.Connection, waiting)
		}
	case *messages.CatchUp:
		a.await(m)
	case *messages.Committed:
		a.noteCommitted(m)
	case *headChecked:
		a.headChecked(m)
	case *feedOverdue:
		a.feedOverdue(m.feed)
	case *messages.Trouble:
		a.trouble(m)
	case *messages.Reconciled:
		a.findHead()
	case *messages.Restarted:
		a.links.Send(m.Actor, &messages.StateChanged{State: a.state, Positions: a.positions()})
		if m.Actor == messages.Mutations && a.state == messages.Reconciling {
			a.links.Send(messages.Mutations, &messages.Reconcile{})
		}
	case messages.Next:
		m()
	case *looked:
		a.looked(m)
	case *messages.Polled:
		a.feeds[m.Shard].polled = max(a.feeds[m.Shard].polled, m.Position)
		a.passShown(a.feeds[m.Shard])
		a.catchUp()
	case *messages.FeedSuspect:
		for _, f := range a.feeds {
			a.feedFailed(f, errors.New("the change feed has not brought a change"))
		}
	case *batch:
		a.forward(m)
	}
}

func (a *Actor) start() {
	a.book = a.Ledger.Open(ledger.Connection)
	a.openFeeds()
	if a.book.Counter(degradedCounter).Load() != 0 {
		a.enter(messages.Reconnecting, nil)
		a.probe(0)
		return
	}
	a.broadcast()
	a.startFeeds()
}

func (a *Actor) enter(state messages.ConnectionState, cause error) {
	previous := a.state
	a.state = state
	a.Recorder.Update(func(s *observability.Status) {
		c := &s.Connection
		c.State, c.Disconnected = string(state), state != messages.Online
		if cause != nil {
			c.LastError = new(cause.Error())
		}
		if previous == messages.Online {
			c.DisconnectCount++
			c.LastDisconnectReason, c.ReconnectAttempts = c.LastError, 0
		}
	})
	a.publishRealtime()
	if state == previous {
		return
	}
	a.book.Counter(degradedCounter).Store(ledger.Bits(state != messages.Online))
	a.broadcast()
	a.pass(a.takeWaiting()...)
	details := []attribute.KeyValue{attribute.String("from", string(previous)), attribute.String("to", string(state))}
	if cause != nil {
		details = append(details, attribute.String("cause", cause.Error()))
	}
	a.Recorder.Event("connection.change", details...)
}

func (a *Actor) broadcast() {
	for _, to := range [...]messages.Actor{messages.Projection, messages.Handles, messages.Writeback, messages.Files, messages.Audit, messages.Mutations} {
		a.links.Send(to, &messages.StateChanged{State: a.state, Positions: a.positions()})
	}
}
