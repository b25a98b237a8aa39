// Package adapter is the actor that faces the kernel, with the two workers
// beside it: the Reader, which turns kernel requests into messages with slots by
// the table in operations.go, and the Invalidator, which makes the kernel drop
// what it has cached.
//
// Owns: the requests in flight, and which nodes have locks.
//
// Receives: every request from outside, Forget and Interrupt; and from the lock actor Fence and LockedNodes.
//
// Sends: each request to the actor that messages.Receiver names, and the closes of
// a locked file by way of the lock actor. It answers Statfs itself.
//
// A restart begins with no request. The slots that it had keep their deadlines,
// and only cannot be interrupted.
package adapter

import (
	"context"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// capacityTTL is how long statfs is answered from the last measurement.
	capacityTTL = time.Second
	// unknownCapacity is shown for a store whose disk cannot be measured.
	unknownCapacity = 1 << 40
)

// Config is what every incarnation is given.
type Config struct {
	// Capacity, if set, measures the store's disk. It may block.
	Capacity func() (messages.Capacity, error)
}

// Adapter is one incarnation of the actor.
type Adapter struct {
	actors.Env
	Config

	// inFlight also holds slots that have been answered, until it reaches sweepAt.
	inFlight []*messages.Slot
	sweepAt  int
	// locked has the nodes whose closes the lock actor has to see. It is nil until that has said which.
	locked map[messages.NodeID]bool

	capacity   messages.Capacity
	measuredAt time.Time
	measuring  bool
}

// measured is a worker's result.
type measured struct {
	messages.OnCleanupLane
	capacity messages.Capacity
	err      error
	// allocate, if set, has waited for it.
	allocate *messages.Allocate
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Adapter {
	return &Adapter{Env: env, Config: cfg, capacity: messages.Capacity{Total: unknownCapacity, Free: unknownCapacity}}
}

// Receive implements actor.Actor.
func (a *Adapter) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.measure()
	case *messages.Release:
		if a.mayBeLocked(m.Node) {
			a.Send(messages.Locks, &messages.Closed{Node: m.Node, Handle: m.Handle})
		}
		a.Send(messages.Receiver(m), m)
	case *messages.Forget:
		for tree := range messages.TreeCount {
			if slices.ContainsFunc(m.Nodes, func(f messages.Forgotten) bool { return f.Node.Tree() == tree }) {
				a.Send(tree.Info().Actor, m)
			}
		}
	case *messages.Statfs:
		m.Answer(a.capacity)
		a.measure()
	case *messages.Flush:
		if m.Op == messages.OpFlush && a.mayBeLocked(m.Node) {
			a.admit(m, messages.Locks) // a close drops locks
		} else {
			a.admit(m, messages.Receiver(m))
		}
	case *messages.Allocate:
		a.allocate(m)
	case messages.Request:
		a.admit(m, messages.Receiver(m))
	case *messages.LockedNodes:
		a.locked = map[messages.NodeID]bool{}
		for _, node := range m.Nodes {
			a.locked[node] = true
		}
	case *messages.Fence:
		if m.Locked && a.locked != nil {
			a.locked[m.Node] = true
		} else {
			delete(a.locked, m.Node)
		}
	case *messages.Interrupt:
		a.interrupt(m)
	case *measured:
		a.measuring, a.measuredAt = false, time.Now()
		if m.err == nil {
			a.capacity = m.capacity
		}
		if m.allocate != nil {
			a.admitAllocate(m.allocate)
		}
	}
}

func (a *Adapter) mayBeLocked(node messages.NodeID) bool { return a.locked == nil || a.locked[node] }

func (a *Adapter) admit(m messages.Request, to messages.Actor) {
	if len(a.inFlight) >= a.sweepAt {
		a.inFlight = slices.DeleteFunc(a.inFlight, (*messages.Slot).Decided)
		a.sweepAt = 2*len(a.inFlight) + 16
	}
	a.inFlight = append(a.inFlight, m.Token())
	a.Send(to, m)
}

func (a *Adapter) interrupt(m *messages.Interrupt) {
	i := slices.IndexFunc(a.inFlight, func(s *messages.Slot) bool { return s.Origin.Unique == m.Unique && !s.Decided() })
	if i < 0 || a.inFlight[i].Op == messages.OpLock {
		// Any signal ends the wait for a lock. The kernel starts it again if the handler says so.
		if i >= 0 {
			a.inFlight[i].NoteInterrupt()
		}
		a.Send(messages.Locks, m)
		return
	}
	slot := a.inFlight[i]
	a.Go(func(ctx context.Context) messages.Message {
		if awaitStopSignal(ctx, a.Proc, slot) {
			slot.Interrupt()
		}
		return nil
	})
}

func (a *Adapter) measure() {
	if a.Capacity == nil || a.measuring || time.Since(a.measuredAt) < capacityTTL {
		return
	}
	a.measureFor(nil)
}

func (a *Adapter) measureFor(m *messages.Allocate) {
	a.measuring = true
	a.Go(func(context.Context) messages.Message {
		capacity, err := a.Capacity()
		return &measured{capacity: capacity, err: err, allocate: m}
	})
}

// allocate measures anew for a request that wants room: the disk may just have been filled, or cleared.
func (a *Adapter) allocate(m *messages.Allocate) {
	if a.Capacity != nil && m.Length > 0 {
		a.measureFor(m)
	} else {
		a.admitAllocate(m)
	}
}

func (a *Adapter) admitAllocate(m *messages.Allocate) {
	sized := *m
	sized.Free = a.capacity.Free
	a.admit(&sized, messages.Receiver(m))
}
