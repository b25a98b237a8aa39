// Package adapter is the actor that faces the kernel, with the two workers
// beside it: the Reader, which turns kernel requests into messages with slots,
// and the Invalidator, which makes the kernel drop what it has cached.
//
// The actor receives every request, admits it within a bound, and routes it to
// the actor that owns the answer. It also delivers interrupts, and answers
// statfs. Its state is the requests in flight, and which nodes have locks.
// A restart begins with none: the
// slots that it had keep their deadlines, and only cannot be interrupted.
package adapter

import (
	"context"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/messages"
)

const (
	// MaxInFlight bounds the requests that wait for an answer.
	MaxInFlight = 16384
	// capacityLife is how long statfs is answered from the last measurement.
	capacityLife = time.Second
	// unknownCapacity is shown for a store whose disk cannot be measured.
	unknownCapacity = 1 << 40
)

// Config is what every life of the actor is given.
type Config struct {
	// Capacity, if set, measures the store's disk. It may block.
	Capacity func() (messages.Capacity, error)
}

// Adapter is one life of the actor.
type Adapter struct {
	Config
	links messages.Links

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
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Adapter {
	return &Adapter{Config: cfg, links: links, capacity: messages.Capacity{Total: unknownCapacity, Free: unknownCapacity}}
}

// Receive implements actor.Actor.
func (a *Adapter) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.measure()
	case *messages.Release:
		if a.mayBeLocked(m.Node) {
			a.links.Send(messages.Locks, &messages.Closed{Node: m.Node, Handle: m.Handle, Owner: m.Owner})
		}
		a.links.Send(messages.Owner(m), m)
	case *messages.Forget:
		a.links.Send(messages.Projection, m)
		a.links.Send(messages.Files, m)
	case *messages.Statfs:
		m.Answer(a.capacity)
		a.measure()
	case *messages.Flush:
		if m.Op == messages.OpFlush && a.mayBeLocked(m.Node) {
			a.admit(m, messages.Locks) // a close drops locks
		} else {
			a.admit(m, messages.Owner(m))
		}
	case messages.Request:
		a.admit(m, messages.Owner(m))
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
		if a.measuring, a.measuredAt = false, time.Now(); m.err == nil {
			a.capacity = m.capacity
		}
	}
}

func (a *Adapter) mayBeLocked(node messages.NodeID) bool { return a.locked == nil || a.locked[node] }

func (a *Adapter) admit(m messages.Request, to messages.Actor) {
	if len(a.inFlight) >= a.sweepAt {
		a.inFlight = slices.DeleteFunc(a.inFlight, (*messages.Slot).Decided)
		a.sweepAt = min(2*len(a.inFlight)+16, MaxInFlight)
	}
	if len(a.inFlight) >= MaxInFlight {
		m.Token().Fail(messages.ErrOverloaded)
		return
	}
	a.inFlight = append(a.inFlight, m.Token())
	a.links.Send(to, m)
}

func (a *Adapter) interrupt(m *messages.Interrupt) {
	i := slices.IndexFunc(a.inFlight, func(s *messages.Slot) bool { return s.Origin.Unique == m.Unique && !s.Decided() })
	if i < 0 || a.inFlight[i].Op == messages.OpLock {
		// Any signal ends the wait for a lock. The kernel starts it again if the handler says so.
		if i >= 0 {
			a.inFlight[i].NoteInterrupt()
		}
		a.links.Send(messages.Locks, m)
		return
	}
	slot := a.inFlight[i]
	a.links.Go(func(ctx context.Context) messages.Message {
		if wantsOut(ctx, slot) {
			slot.Interrupt()
		}
		return nil
	})
}

func (a *Adapter) measure() {
	if a.Capacity == nil || a.measuring || time.Since(a.measuredAt) < capacityLife {
		return
	}
	a.measuring = true
	measure := a.Capacity
	a.links.Go(func(context.Context) messages.Message {
		capacity, err := measure()
		return &measured{capacity: capacity, err: err}
	})
}
