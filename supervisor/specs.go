package supervisor

import (
	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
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
	"github.com/fabricfs/fabricfs/actors/snapshots"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/actors/workspace"
	"github.com/fabricfs/fabricfs/actors/writeback"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// MailboxCapacity bounds the requests that are queued for an actor or wait in it.
const MailboxCapacity = 8192

// Config has the settings of all actors.
type Config struct {
	// Trees is shared by the actors that serve one.
	Trees      vfs.Config
	Adapter    adapter.Config
	Projection projection.Config
	Handle     handle.Config
	Mutation   mutation.Config
	Connection connection.Config
	Files      files.Config
	Audit      audit.Config
	Fleet      fleet.Config
	Promise    promise.Config
	Runtime    runtime.Config
	Writeback  writeback.Config
	Snapshots  snapshots.Config
	Workspace  workspace.Config
}

// NewSpec returns that of an actor whose incarnations each get the environment with their own links.
func NewSpec(env actors.Env, name messages.Actor, create func(actors.Env) actor.Actor) Spec {
	return Spec{Name: name, Capacity: MailboxCapacity, New: func(links messages.Links) actor.Actor {
		own := env
		own.Links = links
		return create(own)
	}}
}

// Specs returns a gateway's actors, in the order that .status shows.
func Specs(env actors.Env, cfg Config) []Spec {
	spec := func(name messages.Actor, create func(actors.Env) actor.Actor) Spec { return NewSpec(env, name, create) }
	for tree := messages.CellTree + 1; tree < messages.TreeCount; tree++ {
		_, hasFiles := env.Backend.(fabric.Files)
		_, hasSnapshots := routed.Shards(env.Backend)[0].(fabric.Snapshots)
		if (hasFiles || tree != messages.FileTree) && (hasSnapshots && !cfg.Projection.HidesSnapshots || tree != messages.SnapshotTree) {
			cfg.Projection.Trees = append(cfg.Projection.Trees, tree)
		}
	}
	return []Spec{
		spec(messages.Adapter, func(e actors.Env) actor.Actor { return adapter.New(e, cfg.Adapter) }),
		spec(messages.Projection, func(e actors.Env) actor.Actor { return projection.New(e, cfg.Trees, cfg.Projection) }),
		spec(messages.Handles, func(e actors.Env) actor.Actor { return handle.New(e, cfg.Handle) }),
		spec(messages.Mutations, func(e actors.Env) actor.Actor { return mutation.New(e, cfg.Mutation) }),
		spec(messages.Connection, func(e actors.Env) actor.Actor { return connection.New(e, cfg.Connection) }),
		spec(messages.Files, func(e actors.Env) actor.Actor { return files.New(e, cfg.Trees, cfg.Files) }),
		spec(messages.Audit, func(e actors.Env) actor.Actor { return audit.New(e, cfg.Audit) }),
		spec(messages.Fleet, func(e actors.Env) actor.Actor { return fleet.New(e, cfg.Fleet) }),
		spec(messages.Promises, func(e actors.Env) actor.Actor { return promise.New(e, cfg.Trees, cfg.Promise) }),
		spec(messages.Runtime, func(e actors.Env) actor.Actor { return runtime.New(e, cfg.Runtime) }),
		spec(messages.Writeback, func(e actors.Env) actor.Actor { return writeback.New(e, cfg.Writeback) }),
		spec(messages.Locks, func(e actors.Env) actor.Actor { return lock.New(e) }),
		spec(messages.Snapshots, func(e actors.Env) actor.Actor { return snapshots.New(e, cfg.Trees, cfg.Snapshots) }),
		spec(messages.Workspace, func(e actors.Env) actor.Actor { return workspace.New(e, cfg.Workspace) }),
	}
}
