package supervisor

import "github.com/fabricfs/fabricfs/messages"

const killed = "killed on request"

// Messages that do harm in place of the actor's own code.
type (
	crash struct {
		messages.OnCleanupLane
		cause string
	}
	hang struct{ messages.OnCleanupLane }
)

// Kill makes an actor panic, ahead of the requests in its mailbox.
func (t *Tree) Kill(name messages.Actor) { t.Post(name, &crash{cause: killed}) }

// Jam makes an actor hang until the tree stops.
func (t *Tree) Jam(name messages.Actor) { t.Post(name, &hang{}) }
