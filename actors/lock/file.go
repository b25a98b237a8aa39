package lock

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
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
	// dropped holds the unlocks that are answered once the store knows of them,
	// and publishing those that it is being told.
	dropped, publishing []*messages.Lock

	// used is the time of the last request, and contended that of the last sign of another mount.
	used, contended time.Time
	// pause is until when the store is not called.
	pause  time.Time
	record ledger.Ref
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

func (f *file) holdsThrough(node messages.NodeID) bool {
	return slices.ContainsFunc(f.held, func(h locktable.Held) bool { return h.Node == uint64(node) })
}

// setHeld replaces a file's locks. Freed says that others may now have more.
func (a *Actor) setHeld(f *file, held locktable.Table, freed bool) {
	before := f.held
	f.held = held
	a.record(f)
	if freed && f.shard != nil && f.claim == exact {
		f.claim = excess
	}
	for _, h := range slices.Concat(before, held) {
		switch node := messages.NodeID(h.Node); {
		case f.holdsThrough(node) == (a.locked[node] == f):
		case a.locked[node] == f:
			delete(a.locked, node)
			a.fence(node)
		default:
			a.locked[node] = f
			a.fence(node)
		}
	}
}

// fence tells a node's actor whether the node is locked.
func (a *Actor) fence(node messages.NodeID) {
	fence := &messages.Fence{Node: node}
	if f := a.locked[node]; f != nil {
		fence.Locked = true
		if f.shard != nil {
			fence.Session = f.shard.session
		}
	}
	a.links.Send(node.Owner(), fence)
	a.links.Send(messages.Adapter, fence)
}

// answerAll answers unlocks, which cannot fail but for the close that they are part of.
func answerAll(unlocks []*messages.Lock) {
	for _, m := range unlocks {
		if m.Verdict != nil {
			m.Fail(messages.Weighted(m.Verdict, messages.Quiet))
		} else {
			m.Answer(messages.Done{})
		}
	}
}
