// Package machine is what the state machines below it share.
//
// A machine takes an event, changes its own state, and lists effects for its actor
// to carry out. It does no I/O, starts no goroutine, and is told the time. It may
// look at a request's slot, but answers only through an effect.
package machine

import (
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// Effect is something that a machine wants done. Besides those here, each machine has its own.
type Effect interface{ effect() }

// IsEffect is embedded in every Effect.
type IsEffect struct{}

func (IsEffect) effect() {}

type (
	// Reply answers a request, with Err unless that is nil.
	Reply struct {
		IsEffect
		Slot  *messages.Slot
		Reply messages.Reply
		Err   error
	}
	// Send sends a message to an actor.
	Send struct {
		IsEffect
		To      messages.Actor
		Message messages.Message
	}
	// Timer gives the machine a message once a delay is over.
	Timer struct {
		IsEffect
		Delay   time.Duration
		Message messages.Message
	}
)

// Outbox gathers the effects of a step, in order.
type Outbox struct{ effects []Effect }

// Emit adds an effect.
func (o *Outbox) Emit(e Effect) { o.effects = append(o.effects, e) }

// Answer adds a Reply.
func (o *Outbox) Answer(m messages.Request, reply messages.Reply) {
	o.Emit(Reply{Slot: m.Token(), Reply: reply})
}

// Fail adds a Reply with an error.
func (o *Outbox) Fail(m messages.Request, err error) { o.Emit(Reply{Slot: m.Token(), Err: err}) }

// Send adds a Send.
func (o *Outbox) Send(to messages.Actor, m messages.Message) { o.Emit(Send{To: to, Message: m}) }

// After adds a Timer.
func (o *Outbox) After(delay time.Duration, m messages.Message) {
	o.Emit(Timer{Delay: delay, Message: m})
}

// Take returns the effects, and empties the outbox.
func (o *Outbox) Take() []Effect {
	effects := o.effects
	o.effects = nil
	return effects
}
