// Package mailbox is the protoactor mailbox of every actor here: bounded, with
// a cleanup lane, and with admission that neither blocks nor spins.
//
// An actor has no goroutine of its own. Whoever delivers a message runs the
// idle actor, and then the actors that it sent to, one after the other. A read
// thus crosses several actors without a thread switch, and no actor ever runs
// inside another.
package mailbox

import (
	"container/list"
	"sync"

	"github.com/fabricfs/fabricfs/messages"
)

// Mailbox holds one actor's messages, across all of that actor's lives.
type Mailbox struct {
	name     messages.Actor
	capacity int
	event    string // of a trace

	mu      sync.Mutex // guards the rest, and the state of tenant
	cleanup queue[messages.Message]
	regular queue[messages.Message]
	waiting list.List // of messages.Request, while regular is full
	tenant  *Tenant
	handled uint64
	closed  bool
}

// New returns a mailbox whose regular lane holds capacity messages.
func New(name messages.Actor, capacity int) *Mailbox {
	return &Mailbox{name: name, capacity: capacity, event: "actor " + string(name)}
}

// Stats is a look at a mailbox.
type Stats struct {
	// Queued counts both lanes; Waiting counts requests not yet admitted.
	Queued, Waiting, Capacity int
	Handled                   uint64
	Busy                      bool
}

// Stats returns the state of the mailbox.
func (m *Mailbox) Stats() Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	return Stats{
		Queued: m.cleanup.len() + m.regular.len(), Waiting: m.waiting.Len(), Capacity: m.capacity,
		Handled: m.handled, Busy: m.tenant != nil && m.tenant.running,
	}
}

// Deliver queues a message and runs the actor on this goroutine, if it is idle.
// An actor must not call it.
func (m *Mailbox) Deliver(msg messages.Message) {
	if m.enqueue(msg) {
		m.Run()
	}
}

// Post queues a message and has another goroutine run the actor.
func (m *Mailbox) Post(msg messages.Message) {
	if m.enqueue(msg) {
		go m.Run()
	}
}

// Leave queues a message, and runs nothing.
func (m *Mailbox) Leave(msg messages.Message) { m.enqueue(msg) }

// enqueue reports whether the actor needs someone to run it.
func (m *Mailbox) enqueue(msg messages.Message) bool {
	m.mu.Lock()
	if m.closed {
		m.mu.Unlock()
		refuse(msg, messages.ErrClosing)
		return false
	}
	defer m.mu.Unlock()
	request, isRequest := msg.(messages.Request)
	switch {
	case msg.Lane() == messages.Cleanup:
		m.cleanup.push(msg)
	case m.regular.len() < m.capacity || !isRequest:
		m.regular.push(msg)
	default:
		m.await(request)
	}
	return m.tenant == nil || !m.tenant.running
}

// await keeps a request out until there is room, or its slot is answered.
func (m *Mailbox) await(request messages.Request) {
	place := m.waiting.PushBack(request)
	leave := func(error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.waiting.Remove(place)
	}
	if !request.Token().OnReply(leave) {
		m.waiting.Remove(place)
	}
	request.Token().Advance(messages.Queued)
}

// take returns the next message, or nil.
func (m *Mailbox) take() messages.Message {
	switch {
	case m.cleanup.len() > 0:
		return m.cleanup.pop()
	case m.regular.len() == 0:
		return nil
	}
	if first := m.waiting.Front(); first != nil {
		if request, ok := m.waiting.Remove(first).(messages.Request); ok {
			m.regular.push(request)
		}
	}
	return m.regular.pop()
}

// Close answers the requests that are left, and all that come later.
func (m *Mailbox) Close() {
	var left []messages.Message
	m.mu.Lock()
	m.closed = true
	for msg := m.take(); msg != nil; msg = m.take() {
		left = append(left, msg)
	}
	m.mu.Unlock()
	for _, msg := range left {
		refuse(msg, messages.ErrClosing)
	}
}

func refuse(msg messages.Message, err error) {
	if request, ok := msg.(messages.Request); ok {
		request.Token().Fail(err)
	}
}
