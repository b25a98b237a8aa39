// Package promise is the actor for the lazy trees under .promises/. It is a
// read-only tree of package vfs, and a shell around the state machine of package promises.
//
// Owns: the committed trees, the copies that materialize has made, the providers'
// connections, and the fetches under way.
//
// Receives: the kernel's requests about that tree, and its providers' frames.
//
// Sends: LockFile to the lock actor.
//
// Trees and copies are in the ledger. A restart, like the death of the process,
// closes the connections. The providers connect again, and reads wait for that.
package promise

import (
	"context"
	"time"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every incarnation is given.
type Config struct {
	// Listener is nil for a gateway that takes no providers, and Cache for one without a cache.
	Listener *promisewire.Listener
	Cache    *chunkcache.Cache
	// Expiry is how long a promise outlasts its provider.
	Expiry time.Duration
	// AtRoot shows the promises in the mount's root.
	AtRoot bool
}

type handle = vfs.SourceHandle[promises.File]

// Actor is one incarnation of the promise actor.
type Actor struct {
	*vfs.ReadOnly[promises.File]
	cfg         Config
	state       *promises.Machine
	records     records
	connections int
}

// New returns an incarnation of the actor.
func New(env actors.Env, shared vfs.Config, cfg Config) *Actor {
	settings := promises.Config{Expiry: cfg.Expiry, Ready: func() bool { return cfg.Listener.Ready() }}
	if cfg.Cache != nil {
		settings.Cache = cfg.Cache
	}
	a := &Actor{cfg: cfg, state: promises.New(settings, env.Recorder.Status().Promises)}
	a.ReadOnly = vfs.NewReadOnly[promises.File](env, shared, messages.PromiseTree, source{a.state})
	// Without a cache, no read may be served from the kernel's either.
	a.Refusal, a.InActor, a.Uncached = messages.ErrPromised, true, cfg.Cache == nil
	a.ExtendWith(a)
	if cfg.AtRoot {
		a.ShowAtRoot()
	}
	return a
}

// Recover implements vfs.Tree.
func (a *Actor) Recover() {
	a.ReadOnly.Recover()
	a.records.restore(a.Section, a.state)
	a.doEffects()
	if a.cfg.Listener != nil {
		a.accept()
	}
	if a.cfg.Cache != nil {
		a.Go(func(context.Context) messages.Message {
			if err := a.cfg.Cache.Load(); err != nil {
				a.Recorder.Log.Warn().Err(err).Msg("the cache could not be listed")
			}
			return &promises.CacheLoaded{}
		})
	}
}

// ServeHandle implements vfs.Tree.
func (a *Actor) ServeHandle(request messages.HandleRequest, h *handle) (messages.Reply, error) {
	m, reads := request.(*messages.Read)
	if !reads {
		return a.ReadOnly.ServeHandle(request, h)
	}
	m.Advance(messages.Queued) // a read changes nothing, so its caller may leave at any time
	a.step(&promises.Read{Request: m, File: h.Node.Key, Buffer: a.Slots.Buffers.Get(m.Size)})
	return nil, vfs.ErrParked
}

// Serve implements vfs.Tree.
func (a *Actor) Serve(message messages.Message) (messages.Reply, error) {
	switch m := message.(type) {
	case messages.Request:
		return a.ReadOnly.Serve(m)
	case *accepted:
		a.accepted(m.conn)
	case *promises.Received:
		a.step(m)
		a.readFrame(m.Conn)
	case *promises.Disconnected:
		a.connections--
		a.step(m)
	default:
		a.step(m)
	}
	return nil, nil
}

func (a *Actor) step(m messages.Message) {
	a.state.Step(time.Now(), m)
	a.doEffects()
}

// doEffects publishes first, so that a reader that looks at .status next sees its fetch.
func (a *Actor) doEffects() {
	status := a.state.Status()
	a.Recorder.Update(func(s *observability.Status) { s.Promises = status })
	for _, effect := range a.state.Take() {
		switch e := effect.(type) {
		case promises.SendFrame:
			sendFrame(e)
		case promises.Save:
			a.records.save(e)
		case promises.SaveCopy:
			a.records.saveCopy(e)
		case promises.DropName:
			a.dropName(e)
		case promises.Note:
			a.Recorder.Log.Info().Str("promise", e.Record.Name()).Int("entries", e.Record.Entries).Int64("bytes", e.Record.Bytes).Msg(e.Text)
		default:
			a.doForRead(effect)
		}
	}
}

func (a *Actor) dropName(e promises.DropName) {
	done := func() {
		if e.Then != nil {
			a.After(0, e.Then)
		}
	}
	name, known := a.TopName("", e.Name)
	if !known || a.Kernel.Invalidate(messages.Invalidation{Entries: []messages.Name{name}, Awaited: true}, done) {
		done()
	}
}
