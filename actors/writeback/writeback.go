// Package writeback is the CFC actor: it keeps the prepares that clients declare,
// matches mutations with them, and computes the CFC attributes on workers.
//
// It receives Annotate, Declare, Permit, Detach, Authorize, Landed, Finalize,
// Surveyed, StateChanged and Restarted. Its state is the records, the quarantine
// and the grants of open handles. Nothing is answered before the state file has
// it, so a restart reads that file. It then checks the records against the store,
// as it does after a reconnect, and holds mutations back until that is done.
package writeback

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Mode     cfc.Mode
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	// File is nil if the mount takes no prepares.
	File *File
	// Lifetime is how long a record lasts.
	Lifetime time.Duration
}

// Actor is one life of the actor.
type Actor struct {
	Config
	links messages.Links
	state
	// turn is this life's right to write the file, and zero until it is read.
	turn    int
	saver   saver
	offline bool
	// surveys are the questions of the reconciliation under way.
	surveys map[*messages.Survey]struct{}
	// held are the messages that wait for the file or for reconciliation.
	held []messages.Message
	// requests are those in hand, which a restart passes on.
	requests []messages.Request
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	return &Actor{Config: cfg, links: links, surveys: map[*messages.Survey]struct{}{}}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
	case *actor.Restarting:
		a.handOver()
	case messages.Next:
		m()
	case *messages.Surveyed:
		a.surveyed(m)
	case *messages.Restarted:
		if m.Actor == messages.Projection {
			a.repeatSurveys()
		}
	case messages.Message:
		a.serve(m)
	}
}

func (a *Actor) start() {
	// The IDs of requests and handles mean something only within one mount.
	mount := a.Ledger.Open(ledger.Writeback).Counter(0)
	mount.CompareAndSwap(0, rand.Uint64()|1)
	if a.mount = mount.Load(); a.File != nil {
		a.load()
	}
}

func (a *Actor) serve(message messages.Message) {
	if a.mustWait(message) {
		a.held = append(undecided(a.held), message)
		return
	}
	switch m := message.(type) {
	case *messages.Annotate:
		a.annotate(m)
	case *messages.Declare:
		a.declare(m)
	case *messages.Permit:
		a.take(m)
		a.whenHashed(m.Need, func() { a.permit(m) })
	case *messages.Authorize:
		a.whenHashed(m.Need, func() { a.authorize(m) })
	case *messages.Landed:
		a.advance(ownerOf(m.Mutation), ready, "")
	case *messages.Finalize:
		a.finalize(m.Mutation)
	case *failed:
		a.failed(m)
	case *messages.Detach:
		a.closed(m.Handle)
	case *messages.StateChanged:
		// Only once online has the tree caught up. The coordinator hears of it later.
		wasOffline := a.offline
		if a.offline = m.State != messages.Online; wasOffline && !a.offline {
			a.reconcile()
		}
	}
}

func (a *Actor) mustWait(m messages.Message) bool {
	switch m.(type) {
	case *messages.Permit, *messages.Authorize:
		if len(a.surveys) > 0 {
			return true
		}
	}
	return a.File != nil && a.turn == 0
}

func (a *Actor) release() {
	held := a.held
	a.held = nil
	for _, m := range held {
		a.serve(m)
	}
}

func (a *Actor) take(m messages.Request) { a.requests = append(undecided(a.requests), m) }

// undecided leaves out the requests that have had their answer.
func undecided[M messages.Message](list []M) []M {
	return slices.DeleteFunc(list, func(m M) bool {
		request, ok := messages.Message(m).(messages.Request)
		return ok && request.Token().Decided()
	})
}

// handOver passes on what is not answered. The coordinator repeats its own
// questions, and each can be served twice.
func (a *Actor) handOver() {
	for _, m := range undecided(a.requests) {
		a.links.Send(messages.Writeback, m)
	}
	for _, m := range a.held {
		if _, asked := m.(*messages.Authorize); !asked {
			a.links.Send(messages.Writeback, m)
		}
	}
}

// work runs task on a worker, and then next in this life of the actor.
func (a *Actor) work(task func(context.Context), next func()) {
	a.links.Go(func(ctx context.Context) messages.Message {
		task(ctx)
		return messages.Next(next)
	})
}

// whenHashed has a worker compute the generations that next will compare.
func (a *Actor) whenHashed(need messages.Need, next func()) {
	a.work(func(context.Context) {
		for _, claim := range need.Claims {
			if claim.Node.Modelled() {
				claim.Node.Generation()
			}
		}
	}, next)
}

func (a *Actor) annotate(m *messages.Annotate) {
	var overlay cfc.Overlay
	for _, g := range a.grants {
		if g.Inode == m.Inode && g.Generation != "" {
			overlay = g.Overlay
		}
	}
	a.links.Go(func(context.Context) messages.Message {
		if value, err := m.Node.Attribute(m.Attribute, overlay); err != nil {
			m.Fail(err)
		} else {
			m.Answer(messages.Data(value))
		}
		return nil
	})
}
