package mailbox

import (
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/messages"
)

// runBudget is how many messages a goroutine handles before it passes the rest
// on, so that it gets back to its own work.
const runBudget = 64

// Tenant connects a mailbox to one spawned protoactor.
type Tenant struct {
	box     *Mailbox
	invoker actor.MessageInvoker

	// Guarded by box.mu.
	system    queue[any] // protoactor's own messages
	started   bool
	suspended bool
	running   bool
	current   messages.Message

	// woken belongs to the goroutine that runs the actor.
	woken []*Mailbox
}

var _ actor.Mailbox = (*Tenant)(nil)

// Crash is the reason that an actor's supervisor is given for a panic.
type Crash struct {
	Cause string
	Stack string
}

func (c *Crash) Error() string { return c.Cause }

// NewTenant gives the mailbox to a new actor. An earlier one gets no more
// messages, and the request that it is stuck on is answered.
func (m *Mailbox) NewTenant() *Tenant {
	t := &Tenant{box: m}
	var stuck messages.Message
	m.mu.Lock()
	if m.tenant != nil {
		stuck = m.tenant.current
	}
	m.tenant = t
	m.mu.Unlock()
	refuse(stuck, messages.ErrCrashed)
	return t
}

// Send queues a message from this tenant's actor, while it handles one. The
// receiver runs afterwards. An actor that was replaced sends nothing.
func (t *Tenant) Send(to *Mailbox, msg messages.Message) {
	if t.evicted() {
		refuse(msg, messages.ErrCrashed)
	} else if to.enqueue(msg) && !slices.Contains(t.woken, to) {
		t.woken = append(t.woken, to)
	}
}

func (t *Tenant) evicted() bool {
	t.box.mu.Lock()
	defer t.box.mu.Unlock()
	return t.box.tenant != t
}

// Run handles waiting messages on this goroutine, unless another is doing so.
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
	t, system, msg := m.claim()
	if t == nil {
		return pending
	}
	t.invoke(system, msg)
	for _, woken := range t.woken {
		if !slices.Contains(pending, woken) {
			pending = append(pending, woken)
		}
	}
	t.woken = t.woken[:0]

	m.mu.Lock()
	defer m.mu.Unlock()
	t.running, t.current = false, nil
	m.handled++
	if t.system.len()+m.cleanup.len()+m.regular.len() > 0 && !slices.Contains(pending, m) {
		pending = append(pending, m)
	}
	return pending
}

// claim takes the actor and its next message, which is a system message or ours.
func (m *Mailbox) claim() (t *Tenant, system any, msg messages.Message) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if t = m.tenant; t == nil || !t.started || t.running {
		return nil, nil, nil
	}
	for system == nil && t.system.len() > 0 {
		switch next := t.system.pop(); next.(type) {
		case *actor.SuspendMailbox:
			t.suspended = true
		case *actor.ResumeMailbox:
			t.suspended = false
		default:
			system = next
		}
	}
	if system == nil && !t.suspended {
		msg = m.take()
	}
	if system == nil && msg == nil {
		return nil, nil, nil
	}
	t.running, t.current = true, msg
	return t, system, msg
}

func (t *Tenant) invoke(system any, msg messages.Message) {
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		refuse(msg, messages.ErrCrashed)
		if !t.evicted() {
			t.invoker.EscalateFailure(&Crash{Cause: fmt.Sprint(cause), Stack: string(debug.Stack())}, nil)
		}
	}()
	if system != nil {
		t.invoker.InvokeSystemMessage(system)
		return
	}
	if request, ok := msg.(messages.Request); ok {
		request.Token().Event(t.box.event)
	}
	t.invoker.InvokeUserMessage(msg)
}

// PostUserMessage implements actor.Mailbox. Only our own messages are taken.
func (t *Tenant) PostUserMessage(message any) {
	if msg, ok := message.(messages.Message); ok {
		t.box.Post(msg)
	}
}

// PostSystemMessage implements actor.Mailbox.
func (t *Tenant) PostSystemMessage(message any) {
	t.box.mu.Lock()
	t.system.push(message)
	idle := t.started && !t.running
	t.box.mu.Unlock()
	if idle {
		go t.box.Run()
	}
}

// RegisterHandlers implements actor.Mailbox. The dispatcher is not used.
func (t *Tenant) RegisterHandlers(invoker actor.MessageInvoker, _ actor.Dispatcher) {
	t.invoker = invoker
}

// Start implements actor.Mailbox.
func (t *Tenant) Start() {
	t.box.mu.Lock()
	t.started = true
	t.box.mu.Unlock()
	go t.box.Run()
}

// UserMessageCount implements actor.Mailbox.
func (t *Tenant) UserMessageCount() int { return t.box.Stats().Queued }
