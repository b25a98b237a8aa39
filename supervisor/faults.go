package supervisor

import "github.com/fabricfs/fabricfs/messages"

const killed = "killed on request"

// fault is a message that does harm in place of the actor's own code.
type fault struct {
	messages.OnCleanupLane
	life   *life // nil for whichever gets it
	strike func()
}

// Kill makes an actor panic, ahead of the requests in its mailbox.
func (t *Tree) Kill(name messages.Actor) {
	t.Post(name, &fault{strike: func() { panic(killed) }})
}

// Jam makes an actor hang until the tree stops.
func (t *Tree) Jam(name messages.Actor) {
	t.Post(name, &fault{strike: func() { <-t.stopping }})
}
