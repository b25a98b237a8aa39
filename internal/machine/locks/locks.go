// Package locks is the advisory locks of one mount, and its claims in the store.
//
// A lock is granted once no other owner on this mount is in the way, and the
// store has the mount's claim to it. The first claim on a file is a lease, under
// which locks cost no call to the store until another mount asks for one. Claims
// last as long as the mount's session in the store.
package locks

import (
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config sets a Machine up.
type Config struct {
	Gateway   string
	Deadlines messages.Deadlines
	// ShardOf returns which of the Shards has a space, and false if that keeps no claims.
	Shards  int
	ShardOf func(space string) (int, bool)
}

// The effects. An Answer is filled in, and given back to the machine.
type (
	// Record replaces what the ledger has of a file.
	Record struct {
		machine.IsEffect
		Key     messages.LockKey
		Session int64
		Held    locktable.Table
	}
	// UndoOnFailure gives the machine a Revoke if a request fails after all.
	UndoOnFailure struct {
		machine.IsEffect
		Slot   *messages.Slot
		Revoke *Revoke
	}
	// Grant answers a request that has its lock.
	Grant struct {
		machine.IsEffect
		Request *messages.Lock
		// Space is empty if only this mount has the file.
		Space string
	}
	// Prolong moves the deadline of a wait on, which so passes only if the request is lost.
	Prolong struct {
		machine.IsEffect
		Slot  *messages.Slot
		Limit time.Duration
	}
	// Claim calls the store.
	Claim struct {
		machine.IsEffect
		Shard  int
		Claim  fabric.Claim
		Answer *Claimed
	}
	// Poll reads the mount's claims, once they may have changed.
	Poll struct {
		machine.IsEffect
		First  bool
		Answer *Polled
	}
	// SaveFiles commits all edits under files/.
	SaveFiles struct {
		machine.IsEffect
		Shard  int
		Answer *Saved
	}
	// Release sends a LockRelease by way of the file's actor.
	Release struct {
		machine.IsEffect
		Node   messages.NodeID
		Handle messages.HandleID
	}
	// Lost reports a file whose locks have ended with the session.
	Lost struct {
		machine.IsEffect
		File string
	}
)

// Machine is the state.
type Machine struct {
	machine.Outbox
	Config
	shards []*shard
	files  map[messages.LockKey]*file
	// locked has the nodes through which locks are held. A node keeps its file through a rename.
	locked  map[messages.NodeID]*file
	ticking bool
	status  observability.Locks
	// now is the time of the present step.
	now time.Time
}

// New returns a Machine with no locks.
func New(cfg Config) *Machine {
	l := &Machine{Config: cfg, files: map[messages.LockKey]*file{}, locked: map[messages.NodeID]*file{}}
	for i := range cfg.Shards {
		l.shards = append(l.shards, &shard{index: i, round: 1})
	}
	return l
}

// Step takes one event.
func (l *Machine) Step(now time.Time, event messages.Message) {
	l.now = now
	switch m := event.(type) {
	case *messages.LockFile:
		l.request(m)
	case *messages.Closed:
		l.closed(m)
	case *messages.Interrupt:
		l.interrupt(m.Unique)
	case *messages.Restarted:
		l.describeTo(m.Actor)
	case *Revoke:
		l.revoke(m)
	case *Saved:
		l.saved(m)
	case *Claimed:
		l.claimed(m)
	case *Polled:
		l.polled(m)
	case *pauseOver:
		l.advance(m.file)
	case *unlockOverdue:
		l.answerEarly(m)
	case *tick:
		l.tick()
	}
}

// Status returns what .status shows.
func (l *Machine) Status() observability.Locks {
	l.status.Files = len(l.files)
	return l.status
}

// Restore takes the locks and the counts of before a restart.
func (l *Machine) Restore(now time.Time, records []Record, counts observability.Locks) {
	l.now, l.status = now, observability.Locks{Recalls: counts.Recalls, Lost: counts.Lost}
	for _, r := range records {
		f := l.fileOf(0, r.Key)
		f.held = r.Held
		for _, h := range f.held {
			l.locked[messages.NodeID(h.Node)] = f
		}
		if f.shard != nil {
			// Nothing is granted before the store has confirmed the session, which it has this long to do.
			f.claim, f.shard.session, f.shard.expires = excess, r.Session, now.Add(2*l.Deadlines.Probe)
		}
	}
	for _, f := range l.files {
		l.advance(f)
	}
	l.describeTo(messages.Adapter)
	for tree := range messages.TreeCount {
		l.describeTo(tree.Info().Actor)
	}
}

// describeTo tells an actor of its locked nodes again, and asks for the closes that may have been missed.
func (l *Machine) describeTo(actor messages.Actor) {
	if actor == messages.Adapter {
		l.Send(actor, &messages.LockedNodes{Nodes: slices.Collect(maps.Keys(l.locked))})
	}
	for node, f := range l.locked {
		if node.Owner() != actor {
			continue
		}
		l.fence(node)
		for _, h := range f.held {
			if h.Node == uint64(node) {
				l.Send(actor, &messages.CheckHandle{Node: node, Handle: messages.HandleID(h.Handle)})
			}
		}
	}
}
