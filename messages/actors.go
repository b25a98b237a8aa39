package messages

import (
	"context"
	"fmt"
	"math/bits"
	"slices"
	"time"
)

// Message is anything that an actor receives. It is data, and belongs to its
// receiver once it is sent. The types are in this package, except for those that
// an actor's own workers and timers send it.
type Message interface {
	// Lane returns the queue of the mailbox that the message joins.
	Lane() Lane
}

// Lane is a queue of a mailbox.
type Lane uint8

const (
	// Regular carries new work, and is bounded.
	Regular Lane = iota
	// Cleanup carries the messages that end or release work. It goes first and is never
	// refused; the work that it belongs to bounds it.
	Cleanup
)

// OnCleanupLane is embedded in the messages of the cleanup lane.
type OnCleanupLane struct{}

// Lane implements Message.
func (OnCleanupLane) Lane() Lane { return Cleanup }

// Repeated is embedded in a message on the cleanup lane that nobody would send again. If its
// receiver crashes on it, the next incarnation gets it once more.
type Repeated struct{ OnCleanupLane }

// Repeat marks such a message.
func (Repeated) Repeat() {}

// Request is a message that someone waits on.
type Request interface {
	Message
	Token() *Slot
}

// IsAnswered reports whether a message is a request whose answer is fixed.
func IsAnswered(m Message) bool {
	request, ok := m.(Request)
	return ok && request.Token().Decided()
}

// AppendWaiter adds a message to a list of those that wait, and now and then clears out the requests that have been answered.
func AppendWaiter(waiters []Message, m Message) []Message {
	if bits.OnesCount(uint(len(waiters))) == 1 {
		waiters = slices.DeleteFunc(waiters, IsAnswered)
	}
	return append(waiters, m)
}

// Actor names an actor.
type Actor string

// The actors. CFC writeback goes by "cfc" in .status and metrics.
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
	Snapshots  Actor = "snapshots"
	Workspace  Actor = "workspace"
)

// Actors returns all of them.
func Actors() []Actor {
	all := []Actor{Adapter, Projection, Handles, Mutations, Connection, Runtime, Writeback, Files, Audit, Fleet, Promises, Locks}
	for tree := range TreeCount {
		if actor := tree.Info().Actor; !slices.Contains(all, actor) {
			all = append(all, actor)
		}
	}
	return append(all, Workspace)
}

// ParseActor checks an actor's name. It takes "writeback" for "cfc".
func ParseActor(name string) (Actor, error) {
	if name == "writeback" {
		return Writeback, nil
	} else if slices.Contains(Actors(), Actor(name)) {
		return Actor(name), nil
	}
	return "", fmt.Errorf("there is no actor %q; choose from %v", name, Actors())
}

// Links is an actor's only access to other actors, workers and the clock. It is for one
// incarnation: the actor from its start or restart until its next crash.
type Links interface {
	// Send is for the actor itself, while it handles a message. The message
	// is queued at once, and its receiver runs when the sender is done.
	Send(to Actor, m Message)
	// Post is for workers and reply hooks. The receiver runs on another goroutine.
	Post(to Actor, m Message)
	// Enqueue is Post for a message that can wait until the receiver has another,
	// or until the supervisor's next round. It wakes no thread.
	Enqueue(to Actor, m Message)
	// Publish sends an event to all other actors.
	Publish(event Message)
	// Go runs blocking work on a worker, and gives this incarnation the result
	// unless that is nil. The context ends with the incarnation.
	Go(work func(context.Context) Message)
	// After gives this incarnation a message once a delay is over. Any goroutine may call it.
	After(delay time.Duration, m Message) Timer
	// Now returns the present Stamp.
	Now() Stamp
}

// Timer is a message that is yet to come. One that is stopped too late still comes.
type Timer interface{ Stop() bool }

// Restarted is the event of an actor that has lost its state.
type Restarted struct {
	OnCleanupLane
	Actor Actor
}
