// Package mailbox is the protoactor mailbox of every actor here. It is bounded, has
// a lane for cleanup, and keeps each request until the actor has answered it or
// sent it on, so that a crash loses none. A request that finds it full fails at once.
//
// An actor has no goroutine of its own. Whoever delivers a message runs the
// idle actor, and then the actors that it sent to, one after the other. A read
// thus crosses several actors without a thread switch, and no actor ever runs
// inside another.
package mailbox

import (
	"slices"
	"sync"

	"github.com/fabricfs/fabricfs/messages"
)

// runBudget is how many messages a goroutine handles before it passes the rest
// on, so that it gets back to its own work.
const runBudget = 64

// Mailbox holds one actor's messages, across all of that actor's incarnations.
type Mailbox struct {
	mu      sync.Mutex // guards the rest, and the state of binding
	queue   Queue
	binding *Binding
	handled uint64
	closed  bool
}

// New returns a mailbox with the capacity of a Queue.
func New(capacity int) *Mailbox { return &Mailbox{queue: Queue{Capacity: capacity}} }

// Stats is a look at a mailbox.
type Stats struct {
	Queued, Parked, Capacity int
	Handled                  uint64
	Busy                     bool
}

// Stats returns the state of the mailbox.
func (m *Mailbox) Stats() Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	return Stats{
		Queued: m.queue.Len(), Parked: m.queue.Parked(), Capacity: m.queue.Capacity,
		Handled: m.handled, Busy: m.binding != nil && m.binding.running,
	}
}

// Deliver queues a message and runs the actor on this goroutine, if it is idle.
// An actor must not call it.
func (m *Mailbox) Deliver(msg messages.Message) {
	if m.Enqueue(msg) {
		m.Run()
	}
}

// Post queues a message and has another goroutine run the actor.
func (m *Mailbox) Post(msg messages.Message) {
	if m.Enqueue(msg) {
		go m.Run()
	}
}

// Enqueue queues a message, and reports whether the actor needs someone to run it.
func (m *Mailbox) Enqueue(msg messages.Message) bool {
	m.mu.Lock()
	closed, idle := m.closed, m.binding == nil || !m.binding.running
	taken := !closed && m.queue.Push(msg)
	m.mu.Unlock()
	switch {
	case closed:
		refuse(msg, messages.ErrClosing)
	case !taken:
		refuse(msg, messages.ErrOverloaded)
	}
	return taken && idle
}

// Redeliver is Queue.Redeliver.
func (m *Mailbox) Redeliver() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.queue.Redeliver()
}

// Close answers the requests that are left, and all that come later.
func (m *Mailbox) Close() {
	m.mu.Lock()
	m.closed, m.binding = true, nil
	left := m.queue.Drain()
	m.mu.Unlock()
	for _, slot := range left {
		slot.Fail(messages.ErrClosing)
	}
}

func refuse(msg messages.Message, err error) {
	if request, ok := msg.(messages.Request); ok {
		request.Token().Fail(err)
	}
}

// Run handles queued messages on this goroutine, unless another is doing so.
func (m *Mailbox) Run() {
	var room [8]*Mailbox
	run(append(room[:0], m))
}

func run(pending []*Mailbox) {
	for handled := 0; len(pending) > 0; handled++ {
		if handled == runBudget {
			go run(slices.Clone(pending))
			return
		}
		next := pending[0]
		pending = next.step(slices.Delete(pending, 0, 1))
	}
}

// step handles one message, and adds the mailboxes that now have work.
func (m *Mailbox) step(pending []*Mailbox) []*Mailbox {
	b, system, msg := m.claim()
	if b == nil {
		return pending
	}
	b.invoke(system, msg)
	for _, woken := range b.woken {
		if !slices.Contains(pending, woken) {
			pending = append(pending, woken)
		}
	}
	b.woken = b.woken[:0]

	m.mu.Lock()
	defer m.mu.Unlock()
	b.running = false
	if m.binding == b {
		m.queue.Handled()
		m.handled++
	}
	if b.system.len()+m.queue.Len() > 0 && !slices.Contains(pending, m) {
		pending = append(pending, m)
	}
	return pending
}

// claim takes the actor and its next message, which is one of protoactor's or one of ours.
func (m *Mailbox) claim() (b *Binding, system any, msg messages.Message) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if b = m.binding; b == nil || !b.started || b.running {
		return nil, nil, nil
	}
	if system = b.nextSystemMessage(); system == nil && !b.suspended {
		msg = m.queue.Pop()
	}
	if system == nil && msg == nil {
		return nil, nil, nil
	}
	b.running = true
	return b, system, msg
}
