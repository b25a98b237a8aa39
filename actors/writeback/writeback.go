// Package writeback is the CFC writeback actor: it keeps the prepares that clients
// declare, matches mutations with them, and computes the CFC attributes on workers.
// It is a shell around the state machine of package prepares.
//
// Owns: the records, the quarantine, the grants of open handles, and the state file.
//
// Receives: Annotate, Declare, Permit, Detach and Inspected from the projection, and
// Authorize, Landed and Finalize from the coordinator.
//
// Sends: Permitted and Inspect to the projection, and Authorized and Finalized to the coordinator.
//
// A restart reads the state file, and checks its records against the store.
package writeback

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/prepares"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every incarnation is given.
type Config struct {
	Mode cfc.Mode
	// File is nil if the mount takes no prepares.
	File *File
	// Lifetime is how long a record lasts.
	Lifetime time.Duration
}

// Actor is one incarnation of CFC writeback.
type Actor struct {
	actors.Env
	Config
	prepares *prepares.Machine
	// turn is this incarnation's right to write the file.
	turn int
}

// loaded is a worker's result.
type loaded struct {
	prepares.Loaded
	turn int
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor { return &Actor{Env: env, Config: cfg} }

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start()
		return
	case *loaded:
		for _, err := range m.Damage {
			a.Recorder.Log.Error().Err(err).Str("file", a.File.path).Msg("CFC state is damaged; what it allowed is denied")
		}
		a.turn = m.turn
		a.prepares.Step(time.Now(), &m.Loaded)
	case messages.Message:
		a.prepares.Step(time.Now(), m)
	default:
		return
	}
	status := a.prepares.Status()
	a.Recorder.Update(func(s *observability.Status) { s.CFC = status })
	for _, effect := range a.prepares.Take() {
		a.do(effect)
	}
}

func (a *Actor) start() {
	mount := a.Ledger.Open(ledger.Writeback).Counter(0)
	mount.CompareAndSwap(0, rand.Uint64()|1)
	a.prepares = prepares.New(prepares.Config{Mode: a.Mode, Lifetime: a.Lifetime, Mount: mount.Load(), Loads: a.File != nil}, a.Recorder.Status().CFC)
	if a.File != nil {
		a.Go(func(context.Context) messages.Message {
			result := &loaded{}
			result.State, result.turn, result.Damage = a.File.load()
			return result
		})
	}
}

func (a *Actor) do(effect machine.Effect) {
	switch e := effect.(type) {
	case prepares.Store:
		turn := a.turn
		a.Go(func(context.Context) messages.Message { return &prepares.Stored{Err: a.File.store(turn, e.State)} })
	case prepares.Hash:
		a.Go(func(context.Context) messages.Message {
			for _, node := range e.Nodes {
				if node != nil {
					node.Generation()
				}
			}
			return e.Hashed
		})
	case prepares.Annotate:
		a.Go(func(context.Context) messages.Message {
			value, err := e.Request.Node.Attribute(e.Request.Attribute, e.Overlay)
			e.Request.Finish(messages.Data(value), err)
			return nil
		})
	case prepares.Watch:
		e.Slot.OnFailure(func(err error) {
			e.Failed.Err = err
			a.Post(messages.Writeback, e.Failed) // to whichever incarnation there is by then
		})
	case prepares.WouldRefuse:
		a.Recorder.Log.Info().Stringer("op", e.Op).Str("path", e.Path).Err(e.Err).Msg("CFC would refuse this")
	default:
		a.Do(effect)
	}
}
