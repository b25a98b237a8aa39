package fusegw

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/adapter"
	"github.com/fabricfs/fabricfs/actors/audit"
	"github.com/fabricfs/fabricfs/actors/connection"
	"github.com/fabricfs/fabricfs/actors/files"
	"github.com/fabricfs/fabricfs/actors/fleet"
	"github.com/fabricfs/fabricfs/actors/handle"
	"github.com/fabricfs/fabricfs/actors/mutation"
	"github.com/fabricfs/fabricfs/actors/projection"
	"github.com/fabricfs/fabricfs/actors/promise"
	"github.com/fabricfs/fabricfs/actors/runtime"
	"github.com/fabricfs/fabricfs/actors/snapshots"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/actors/workspace"
	"github.com/fabricfs/fabricfs/actors/writeback"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor"
)

// engine is a store with its actors: a gateway without its FUSE side.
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
	// id identifies the gateway in its fleet.
	id string
	// describe, if set, adds to the status before the first request.
	describe func(*Status)
	// requestTimeout is the kernel's for the mount, or zero.
	requestTimeout time.Duration
	// lastInProcess leaves the metrics registered, for their last export.
	lastInProcess bool
}

// newEngine opens the store, and starts nothing yet. It owns the ledger, even
// if it fails. Fresh says that no earlier process has used that ledger.
func newEngine(ctx context.Context, opts settings, l *ledger.Ledger, fresh bool) (*engine, error) {
	e := &engine{opts: opts, ledger: l, id: fleet.GatewayID(l)}
	e.opts.resumes = !fresh
	err := opts.Validate()
	if err == nil {
		e.store, err = openStore(ctx, e.opts)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	e.heads, err = e.store.prepare(ctx, e.opts, e.id, fresh)
	if err != nil {
		return nil, errors.Join(err, e.discard())
	}
	if fresh {
		connection.StartAt(l, e.heads)
	}
	return e, nil
}

func newPrivateEngine(ctx context.Context, opts settings) (*engine, error) {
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
	chunks := e.store.chunkTraffic
	if o.volume {
		chunks = e.store.chunkPlaces
	}
	e.recorder, err = observability.New(observability.Config{
		Log: *o.Logger, Tracing: o.TracerProvider, Metrics: o.MeterProvider, Deadlines: o.Deadlines,
		Failures: e.ledger.Open(ledger.Failures), Mount: dir, Realtime: e.store.realtime, Server: e.store.server(), IsVolume: o.volume,
		Chunks: chunks,
	})
	if err != nil {
		return err
	}
	e.recorder.Update(func(s *Status) {
		s.APIURL, s.Ack, s.ReadOnly = e.store.location, string(o.Ack), o.ReadOnly
		s.Arrays, s.Consistency, s.RequestTimeoutMs = string(o.Arrays), string(o.Consistency), e.requestTimeout.Milliseconds()
		s.Scratch, s.From, s.Promises = o.Scratch, e.store.layer.From, e.promises.status
		s.Promises.Cache.Policy, s.Promises.List = string(o.Promises.Cache), []observability.Promise{}
		s.Promises.Dir, s.Promises.Jobs = layout.PromisesDir.FixedName(), []observability.PromiseJob{}
		if o.PromisesOnly {
			s.Promises.Dir = "."
		}
		s.CFC.Mode, s.CFC.Annotations, s.CFC.WritebackXattrs = string(o.CFC.Mode), o.CFC.Annotates(), o.CFC.WritebackXattrs
		s.CFC.Writeback.StoragePath = statePath
		if w := e.store.workspace; w.ID != "" {
			s.Workspace = &observability.Workspace{
				Durability: "in files/, fsync reaches the local disk, and the store has the changes at a checkpoint",
				Dir:        w.Dir, Spaces: w.Spaces, EveryMs: o.CheckpointEvery.Milliseconds(),
			}
		}
	})
	if e.describe != nil {
		e.recorder.Update(e.describe)
	}
	e.slots = &messages.Slots{Deadlines: o.Deadlines, Observer: e.recorder, Longest: e.requestTimeout / 2}

	env := actors.Env{
		Backend: e.store.Backend, Ledger: e.ledger, Recorder: e.recorder, Slots: e.slots, Kernel: kernel,
		Proc: procfs.OfOwnNamespace(os.DirFS("/proc")), Gateway: e.id, Process: os.Getpid(),
	}
	e.tree = supervisor.Start(e.recorder, o.Chaos.StuckAfter, supervisor.Specs(env, e.actorConfig(dir, records))...)
	return nil
}

func (e *engine) actorConfig(dir string, records *writeback.File) supervisor.Config {
	o := e.opts
	groups, _ := os.Getgroups() // without them, the user's own group still counts
	uid, gid := o.owner()
	var root string
	if o.volume {
		root = o.Spaces[0]
	}
	rootTree := messages.CellTree
	if o.PromisesOnly {
		rootTree = messages.PromiseTree
	}
	var onStage func(messages.Stage)
	if o.Chaos.OnStage != nil {
		onStage = func(stage messages.Stage) { o.Chaos.OnStage(string(stage)) }
	}
	var measure func(context.Context) (messages.Room, error)
	if o.mounts {
		measure = func(ctx context.Context) (messages.Room, error) { return e.store.room(ctx, o.Spaces) }
	}
	checkpoints := workspace.Config{Every: o.CheckpointEvery}
	if o.Workspace {
		checkpoints.Checkpoint = e.store.workspace.checkpoint
	}
	return supervisor.Config{
		Trees: vfs.Config{
			ReadOnly: o.ReadOnly, Owner: uid, Mounter: uint32(os.Getuid()), NodeBudget: o.NodeBudget,
			KernelChecks: o.admitsOthers() || o.Workspace, Group: gid, Groups: groups, GroupWrites: o.GroupWrites,
		},
		Adapter: adapter.Config{Measure: measure},
		Projection: projection.Config{
			Spaces: o.Spaces, Ack: o.Ack, Program: o.Program, CacheBudget: o.CacheBudget, CFC: o.CFC, StableArrays: o.Arrays == ArraysStable,
			Root: root, RootTree: rootTree, HidesSnapshots: o.volume && o.Scratch != "",
		},
		Handle:     handle.Config{Ack: o.Ack, BufferBudget: o.BufferBudget},
		Mutation:   mutation.Config{OnStage: onStage, ChecksLabels: o.CFC.Mode.Checks(), Author: o.By},
		Connection: connection.Config{Eventual: o.Consistency == Eventual},
		Files:      files.Config{Ack: o.Ack, CFC: o.CFC.Mode, BufferBudget: o.BufferBudget, Lower: e.store.workspace.Spaces, Snapshots: o.showsOnlySnapshots()},
		Workspace:  checkpoints,
		Audit:      audit.Config{Reaches: o.reaches, SentinelEvery: o.SentinelEvery, AuditEvery: o.AuditEvery},
		Fleet:      fleet.Config{Mount: dir, Timeout: o.LeaseTimeout, Unlisted: o.volume},
		Promise:    promise.Config{Listener: e.promises.listener, Cache: e.promises.cache, Expiry: o.Promises.Expiry, AtRoot: o.PromisesOnly},
		Snapshots:  snapshots.Config{CFC: o.CFC, Program: o.Program},
		Runtime:    runtime.Config{Natives: natives(o.Patterns), TimeLimit: o.PatternTimeLimit},
		Writeback:  writeback.Config{Mode: o.CFC.Mode, File: records, Lifetime: o.Chaos.RecordLifetime},
	}
}

// leaveFleet lets another gateway lead at once. If it fails, the lease expires.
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
	e.recorder.Close()
	if err == nil {
		e.store.isLast = true
		err = e.discard() // whatever still ran would need the store and the ledger
	}
	if e.lastInProcess {
		return err
	}
	return errors.Join(err, e.recorder.Unregister())
}
