package fusegw

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors/adapter"
	"github.com/fabricfs/fabricfs/actors/audit"
	"github.com/fabricfs/fabricfs/actors/connection"
	"github.com/fabricfs/fabricfs/actors/files"
	"github.com/fabricfs/fabricfs/actors/fleet"
	"github.com/fabricfs/fabricfs/actors/handle"
	"github.com/fabricfs/fabricfs/actors/lock"
	"github.com/fabricfs/fabricfs/actors/mutation"
	"github.com/fabricfs/fabricfs/actors/projection"
	"github.com/fabricfs/fabricfs/actors/promise"
	"github.com/fabricfs/fabricfs/actors/runtime"
	"github.com/fabricfs/fabricfs/actors/writeback"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor"
)

const mailboxCapacity = 1024

// engine is a store with its actors: all of a gateway but the kernel's side.
type engine struct {
	opts     settings
	store    store
	ledger   *ledger.Ledger
	recorder *observability.Recorder
	slots    *messages.Slots
	tree     *supervisor.Tree
	promises promiseHost
	// heads are the positions of the shards' feeds when a fresh engine was made.
	heads []fabric.Seq
	// id is the gateway's in its fleet.
	id string
	// describe, if set, adds to the status before the first request.
	describe func(*Status)
	// lastInProcess leaves the metrics registered, for their last export.
	lastInProcess bool
}

// newEngine opens the store, and starts nothing yet. It owns the ledger, even
// if it fails. Fresh says that no earlier process has used that ledger.
func newEngine(ctx context.Context, opts Options, l *ledger.Ledger, fresh bool) (*engine, error) {
	e := &engine{opts: opts.settings(), ledger: l}
	err := opts.Validate()
	if err == nil {
		e.store, err = openStore(ctx, e.opts)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	if e.heads, err = e.store.prepare(ctx, e.opts, fresh); err != nil {
		return nil, errors.Join(err, e.discard())
	}
	if fresh {
		connection.StartAt(l, e.heads)
	}
	return e, nil
}

func newPrivateEngine(ctx context.Context, opts Options) (*engine, error) {
	l, err := ledger.NewPrivate()
	if err != nil {
		return nil, err
	}
	return newEngine(ctx, opts, l, true)
}

// discard closes an engine whose actors are not running.
func (e *engine) discard() error {
	return errors.Join(e.promises.close(), e.store.close(), e.ledger.Close())
}

// start spawns the actors.
func (e *engine) start(dir string, kernel messages.KernelCache) (err error) {
	o := e.opts
	var records *writeback.File
	statePath, err := cfcStatePath(o.Options.CFC, dir)
	if err == nil && o.CFC.WritebackXattrs {
		records, err = writeback.OpenFile(statePath)
	}
	if err != nil {
		return err
	}
	e.recorder, err = observability.New(observability.Config{
		Log: *o.Logger, Tracing: o.TracerProvider, Metrics: o.MeterProvider, Deadlines: o.Deadlines,
		Failures: e.ledger.Open(ledger.Failures), Mount: dir, Realtime: e.store.realtime, Server: e.store.server(),
	})
	if err != nil {
		return err
	}
	e.recorder.Update(func(s *Status) {
		s.APIURL, s.Ack, s.ReadOnly = e.store.location, string(o.Ack), o.ReadOnly
		s.Arrays, s.Consistency = string(o.Arrays), string(o.Consistency)
		s.Scratch, s.Promises = o.Scratch, e.promises.status
		s.Promises.Cache.Policy, s.Promises.List = string(o.Promises.Cache), []observability.Promise{}
		s.CFC.Mode, s.CFC.Annotations, s.CFC.WritebackXattrs = string(o.CFC.Mode), o.CFC.Annotates(), o.CFC.WritebackXattrs
		s.CFC.Writeback.StoragePath = statePath
	})
	if e.describe != nil {
		e.recorder.Update(e.describe)
	}
	e.slots = &messages.Slots{Deadlines: o.Deadlines, Observer: e.recorder}

	backend := e.store.Backend
	e.id = fleet.GatewayID(e.ledger)
	groups, _ := os.Getgroups() // without them, the user's own group still counts
	var onStage func(messages.Stage)
	if o.Chaos.OnStage != nil {
		onStage = func(stage messages.Stage) { o.Chaos.OnStage(string(stage)) }
	}
	e.tree = supervisor.Start(e.recorder, o.Chaos.StuckAfter,
		spec(messages.Adapter, adapter.New, adapter.Config{Capacity: e.store.capacity()}),
		spec(messages.Projection, projection.New, projection.Config{
			Backend: backend, Ledger: e.ledger, Recorder: e.recorder, Kernel: kernel, Deadlines: o.Deadlines,
			Spaces: o.Spaces, ReadOnly: o.ReadOnly, Ack: o.Ack, Owner: uint32(os.Getuid()), Program: o.Program,
			CacheBudget: o.CacheBudget, NodeBudget: o.NodeBudget, CFC: o.CFC, StableArrays: o.Arrays == ArraysStable,
		}),
		spec(messages.Handles, handle.New, handle.Config{
			Ledger: e.ledger, Recorder: e.recorder, Slots: e.slots, Ack: o.Ack, BufferBudget: o.BufferBudget,
		}),
		spec(messages.Mutations, mutation.New, mutation.Config{
			Backend: backend, Ledger: e.ledger, Recorder: e.recorder, Probe: o.Deadlines.Probe, OnStage: onStage,
			ChecksLabels: o.CFC.Mode.Checks(), Gateway: e.id,
		}),
		spec(messages.Connection, connection.New, connection.Config{
			Backend: backend, Ledger: e.ledger, Recorder: e.recorder, Probe: o.Deadlines.Probe, Eventual: o.Consistency == Eventual,
		}),
		spec(messages.Files, files.New, files.Config{
			Backend: backend, Ledger: e.ledger, Recorder: e.recorder, Kernel: kernel, Slots: e.slots,
			ReadOnly: o.ReadOnly, Ack: o.Ack, CFC: o.CFC.Mode, KernelChecks: o.AllowOther, Groups: groups, Owner: uint32(os.Getuid()),
			BufferBudget: o.BufferBudget, NodeBudget: o.NodeBudget,
		}),
		spec(messages.Audit, audit.New, audit.Config{
			Backend: backend, Recorder: e.recorder, Reaches: o.reaches, SentinelEvery: o.SentinelEvery, AuditEvery: o.AuditEvery, Probe: o.Deadlines.Probe,
		}),
		spec(messages.Fleet, fleet.New, fleet.Config{Backend: backend, Recorder: e.recorder, ID: e.id, Mount: dir, Timeout: o.LeaseTimeout}),
		spec(messages.Promises, promise.New, promise.Config{
			Ledger: e.ledger, Recorder: e.recorder, Kernel: kernel, Buffers: &e.slots.Buffers,
			Door: e.promises.door, Cache: e.promises.cache, Expiry: o.Promises.Expiry,
		}),
		spec(messages.Runtime, runtime.New, runtime.Config{Recorder: e.recorder, Natives: natives(o.Patterns), TimeLimit: o.PatternTimeLimit}),
		spec(messages.Writeback, writeback.New, writeback.Config{
			Mode: o.CFC.Mode, Ledger: e.ledger, Recorder: e.recorder, File: records, Lifetime: o.Chaos.RecordLifetime,
		}),
		spec(messages.Locks, lock.New, lock.Config{Backend: backend, Ledger: e.ledger, Recorder: e.recorder, Slots: e.slots, Gateway: e.id}),
	)
	return nil
}

func spec[Config any, Actor actor.Actor](name messages.Actor, create func(Config, messages.Links) Actor, cfg Config) supervisor.Spec {
	return supervisor.Spec{Name: name, Capacity: mailboxCapacity, New: func(links messages.Links) actor.Actor { return create(cfg, links) }}
}

// leaveFleet lets another gateway lead at once. If it fails, the lease lapses by itself.
func (e *engine) leaveFleet() {
	status := e.recorder.Status()
	if status.Fleet.ID == "" || status.Connection.Disconnected {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for _, shard := range routed.Shards(e.store.Backend) {
		if joined, ok := shard.(fabric.Fleet); ok {
			_ = joined.Leave(ctx, e.id)
		}
	}
}

// stop ends the actors and closes the store.
func (e *engine) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), e.opts.Deadlines.Probe)
	defer cancel()
	err := e.tree.Stop(ctx)
	e.leaveFleet()
	if e.recorder.Close(); err == nil {
		err = e.discard() // whatever still ran would need the store and the ledger
	}
	if e.lastInProcess {
		return err
	}
	return errors.Join(err, e.recorder.Unregister())
}
