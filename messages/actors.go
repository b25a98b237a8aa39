package messages

import (
	"context"
	"fmt"
)

// Message is anything that an actor receives. The types are in this package,
// except for those that an actor's own workers and timers send it.
type Message interface {
	// Lane returns the queue of the mailbox that the message joins.
	Lane() Lane
}

// Lane is a queue of a mailbox.
type Lane uint8

const (
	// Regular carries new work, and is bounded.
	Regular Lane = iota
	// Cleanup carries what ends or releases work. It goes first and is never
	// refused; the work that it belongs to bounds it.
	Cleanup
)

// OnCleanupLane is embedded in the messages of the cleanup lane.
type OnCleanupLane struct{}

// Lane implements Message.
func (OnCleanupLane) Lane() Lane { return Cleanup }

// Request is a message that someone waits on.
type Request interface {
	Message
	Token() *Slot
}

// Actor names an actor.
type Actor string

// The actors.
const (
	Adapter    Actor = "adapter"
	Projection Actor = "projection"
	Handles    Actor = "handle"
	Mutations  Actor = "mutation"
	Connection Actor = "connection"
	Runtime    Actor = "runtime"
	Writeback  Actor = "cfc"
	Files      Actor = "files"
	Audit      Actor = "audit"
	Fleet      Actor = "fleet"
	Promises   Actor = "promise"
	Locks      Actor = "lock"
)

// Actors returns all of them.
func Actors() []Actor {
	return []Actor{Adapter, Projection, Handles, Mutations, Connection, Runtime, Writeback, Files, Audit, Fleet, Promises, Locks}
}

// ParseActor checks an actor's name.
func ParseActor(name string) (Actor, error) {
	for _, actor := range Actors() {
		if string(actor) == name {
			return actor, nil
		}
	}
	return "", fmt.Errorf("there is no actor %q; choose from %v", name, Actors())
}

// Links is an actor's connection to the others, for one life of that actor.
type Links interface {
	// Send is for the actor itself, while it handles a message. The message
	// is queued at once, and its receiver runs when the sender is done.
	Send(to Actor, m Message)
	// Post is for timers and reply hooks. The receiver runs elsewhere.
	Post(to Actor, m Message)
	// Leave is Post for a message that can wait until the receiver has another,
	// or until the supervisor's next round. It wakes no thread.
	Leave(to Actor, m Message)
	// Go runs blocking work on a worker, and gives the actor the result
	// unless that is nil. The context ends with this life of the actor.
	Go(work func(context.Context) Message)
	// Resume is Post to this life of the actor, and to no later one.
	Resume(next Next)
}

// Next is what a worker or a timer has its actor do next, in turn with the other messages.
type Next func()

// Lane implements Message.
func (Next) Lane() Lane { return Cleanup }

// Restarted tells every actor that another has lost its state.
type Restarted struct {
	OnCleanupLane
	Actor Actor
}
