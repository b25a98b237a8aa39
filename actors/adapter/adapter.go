// Package adapter is the actor that faces the kernel, with the two workers
// beside it: the Reader, which turns kernel requests into messages with slots by
// the table in operations.go, and the Invalidator, which makes the kernel drop
// what it has cached.
//
// Owns: the requests in flight, which nodes have locks, and the last measurement of the store's room.
//
// Receives: every request from outside, Forget and Interrupt; and from the lock actor Fence and LockedNodes.
//
// Sends: each request to the actor that messages.Receiver names, and the closes of
// a locked file by way of the lock actor. Room goes to the files and handle actors.
// It answers Statfs itself, unless that depends on the space.
//
// A restart begins with no request. The slots that it had keep their deadlines,
// and only cannot be interrupted.
package adapter

import (
	"context"
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/messages"
)

// Config is what every incarnation is given.
type Config struct {
	// Measure, if set, asks the store for its room.
	Measure func(context.Context) (messages.Room, error)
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

	capacity
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Adapter {
	return &Adapter{Env: env, Config: cfg, capacity: capacity{room: messages.Room{Disk: messages.UnknownCapacity()}}}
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
		a.awaitRoom(m)
	case *messages.Flush:
		if m.Op == messages.OpFlush && a.mayBeLocked(m.Node) {
			a.admit(m, messages.Locks) // a close drops locks
		} else {
			a.admit(m, messages.Receiver(m))
		}
	case *messages.Allocate:
		if m.Length > 0 {
			a.awaitRoom(m)
		} else {
			a.admitWithRoom(m)
		}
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
		a.measured(m)
	case *measureOverdue:
		a.measureOverdue(m.of)
	case *measureDue:
		if m == a.due {
			a.measure()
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
	if m.Token().Op.Mutates() {
		a.noteMutation()
	}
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
