package locks

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
)

// claimState says how the store's claim on a file compares with the locks held.
type claimState uint8

const (
	// exact: the store lists the locks held, if any, and no more.
	exact claimState = iota
	// leased: the store lets this mount grant any lock.
	leased
	// excess: the store may have more than is held, and has to be told.
	excess
)

// file is a file that has locks, requests for them, or a claim.
type file struct {
	key messages.LockKey
	// shard is nil if the locks are this mount's alone.
	shard *shard
	held  locktable.Table
	claim claimState
	// calling is set while a claim is on its way to the store.
	calling bool

	queue []*request
	// unlocked holds the unlocks that are answered once the store knows of them,
	// and publishing those that it is being told.
	unlocked, publishing []*messages.Lock

	// used is the time of the last request, and contended that of the last sign of another mount.
	used, contended time.Time
	// pausedUntil is when the store may be called again.
	pausedUntil time.Time
}

// request is a lock that is asked for, or tested.
type request struct {
	*messages.Lock
	alone bool
	// blockedIn is the shard's round in which the store last put it off, and cause why.
	blockedIn uint64
	cause     error
}

func heldBy(m *messages.Lock) locktable.Held {
	return locktable.Held{Lock: m.Range, Owner: m.Owner, PID: m.PID, Node: uint64(m.Node), Handle: uint64(m.Handle)}
}

// fileOf returns the file that a request is about, which may be new.
func (l *Machine) fileOf(node messages.NodeID, key messages.LockKey) *file {
	if f := cmp.Or(l.locked[node], l.files[key]); f != nil {
		return f
	}
	f := &file{key: key, used: l.now}
	l.files[key] = f
	l.tickSoon()
	if index, shared := l.ShardOf(key.Space); shared && key.Space != "" {
		f.shard = l.shards[index]
		l.Watch(index)
	}
	return f
}

func (f *file) holdsThrough(node messages.NodeID) bool {
	return slices.ContainsFunc(f.held, func(h locktable.Held) bool { return h.Node == uint64(node) })
}

func (f *file) session() int64 {
	if f.shard == nil {
		return 0
	}
	return f.shard.session
}

// setHeld replaces a file's locks. Freed says that others may now have more.
func (l *Machine) setHeld(f *file, held locktable.Table, freed bool) {
	before := f.held
	f.held = held
	l.Emit(Record{Key: f.key, Session: f.session(), Held: held})
	if freed {
		f.noteFreed()
	}
	for _, h := range slices.Concat(before, held) {
		switch node := messages.NodeID(h.Node); {
		case f.holdsThrough(node) == (l.locked[node] == f):
		case l.locked[node] == f:
			delete(l.locked, node)
			l.fence(node)
		default:
			l.locked[node] = f
			l.fence(node)
		}
	}
}

func (f *file) noteFreed() {
	if f.shard != nil && f.claim == exact {
		f.claim = excess
	}
}

// fence tells a node's actor whether the node is locked.
func (l *Machine) fence(node messages.NodeID) {
	fence := &messages.Fence{Node: node}
	if f := l.locked[node]; f != nil {
		fence.Locked, fence.Session = true, f.session()
	}
	l.Send(node.Owner(), fence)
	l.Send(messages.Adapter, fence)
}
