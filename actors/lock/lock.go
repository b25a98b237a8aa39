// Package lock is the actor for the advisory locks of flock(2) and fcntl(2).
//
// It grants a lock once no other owner on this mount is in the way, and the
// store has the mount's claim to it. The first claim on a file is a lease, under
// which locks cost no call to the store until another mount asks for one.
//
// It receives LockFile from the actor that has the file, after that has committed
// the file's bytes. The close of a locked file passes it too, since
// closing drops locks. It
// sends Granted, Fence and LocksLost back, and SaveFiles before another mount
// may have what this one held.
//
// Its state is the locks, which are in the ledger, and the requests that wait.
// A restart gives up the leases, lists the locks to the store again, and asks
// whether their handles are still open. The adapter repeats a wait that is lost.
package lock

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	Slots    *messages.Slots
	// Gateway is the mount's ID in its fleet.
	Gateway string
}

// Actor is one life of the lock actor.
type Actor struct {
	Config
	links messages.Links
	book  *ledger.Book

	shards []*shard
	files  map[messages.LockKey]*file
	// locked has the nodes through which locks are held. A node keeps its file through a rename.
	locked  map[messages.NodeID]*file
	ticking bool

	status, published observability.Locks
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	a := &Actor{Config: cfg, links: links, files: map[messages.LockKey]*file{}, locked: map[messages.NodeID]*file{}}
	for _, backend := range routed.Shards(cfg.Backend) {
		var s *shard
		if store, ok := backend.(fabric.Locks); ok {
			s = &shard{store: store, round: 1}
		}
		a.shards = append(a.shards, s)
	}
	return a
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.recover()
	case *actor.Restarting:
		a.failAll(messages.ErrCrashed)
		return
	case *actor.Stopping:
		a.failAll(messages.ErrNoLocks)
		return
	case *messages.Flush:
		a.flush(m)
	case *messages.Closed:
		a.closed(m)
	case *messages.LockFile:
		a.request(m)
	case *messages.Interrupt:
		a.interrupt(m.Unique)
	case *messages.Restarted:
		a.restarted(m.Actor)
	case *revoked:
		a.revoke(m)
	case *saved:
		a.saved(m)
	case *claimed:
		a.claimed(m)
	case *surveyed:
		a.surveyed(m)
	case *resumed:
		a.advance(m.file)
	case *tick:
		a.tick()
	default:
		return
	}
	a.publish()
}

// fileOf returns the file that a request is about, which may be new.
func (a *Actor) fileOf(node messages.NodeID, key messages.LockKey) *file {
	if f := a.locked[node]; f != nil {
		return f
	}
	f := a.files[key]
	if f == nil {
		f = &file{key: key, used: time.Now()}
		if key.Space != "" {
			f.shard = a.shards[routed.ShardOf(a.Backend, key.Space)]
		}
		a.files[key] = f
		a.tickSoon()
		a.watch(f.shard)
	}
	return f
}

func (a *Actor) failAll(cause error) {
	for _, f := range a.files {
		for _, r := range f.queue {
			r.Fail(cause)
		}
		answerAll(f.dropped)
		answerAll(f.publishing)
	}
}

func (a *Actor) publish() {
	a.status.Files = len(a.files)
	if status := a.status; status != a.published {
		a.published = status
		a.Recorder.Update(func(s *observability.Status) { s.Locks = status })
	}
}
