package mailbox

import (
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/messages"
)

// Binding connects a mailbox to one spawned protoactor. An actor that panics
// keeps its binding. One that is stuck is replaced, with a new one.
type Binding struct {
	box     *Mailbox
	invoker actor.MessageInvoker

	// Guarded by box.mu.
	system    fifo[any] // protoactor's own messages
	started   bool
	suspended bool
	running   bool

	// woken belongs to the goroutine that runs the actor.
	woken []*Mailbox
}

var _ actor.Mailbox = (*Binding)(nil)

// Crash is the reason that an actor's supervisor is given for a panic.
type Crash struct {
	Cause string
	Stack string
}

func (c *Crash) Error() string { return c.Cause }

// Bind gives the mailbox to a new actor. An earlier one gets no more
// messages, and the request that it is stuck on fails.
func (m *Mailbox) Bind() *Binding {
	b := &Binding{box: m}
	m.mu.Lock()
	m.binding = b
	stuck := m.queue.Crashed()
	m.mu.Unlock()
	if stuck != nil {
		stuck.Fail(messages.ErrCrashed)
	}
	return b
}

// Send queues a message from this binding's actor, while it handles one. The
// receiver runs afterwards. An actor that was replaced sends nothing.
func (b *Binding) Send(to *Mailbox, msg messages.Message) {
	if !b.Replaced() && to.Enqueue(msg) && !slices.Contains(b.woken, to) {
		b.woken = append(b.woken, to)
	}
}

// Replaced reports whether the mailbox is no longer this actor's.
func (b *Binding) Replaced() bool {
	b.box.mu.Lock()
	defer b.box.mu.Unlock()
	return b.box.binding != b
}

func (b *Binding) nextSystemMessage() any {
	for b.system.len() > 0 {
		switch next := b.system.pop(); next.(type) {
		case *actor.SuspendMailbox:
			b.suspended = true
		case *actor.ResumeMailbox:
			b.suspended = false
		default:
			return next
		}
	}
	return nil
}

func (b *Binding) invoke(system any, msg messages.Message) {
	defer func() {
		if cause := recover(); cause != nil {
			b.crashed(&Crash{Cause: fmt.Sprint(cause), Stack: string(debug.Stack())})
		}
	}()
	if system != nil {
		b.invoker.InvokeSystemMessage(system)
	} else {
		b.invoker.InvokeUserMessage(msg)
	}
}

func (b *Binding) crashed(crash *Crash) {
	b.box.mu.Lock()
	if b.box.binding != b {
		b.box.mu.Unlock()
		return
	}
	inHand := b.box.queue.Crashed()
	b.box.mu.Unlock()
	if inHand != nil {
		inHand.Fail(messages.ErrCrashed)
	}
	b.invoker.EscalateFailure(crash, nil)
}

// PostUserMessage implements actor.Mailbox. Only our own messages are taken.
func (b *Binding) PostUserMessage(message any) {
	if msg, ok := message.(messages.Message); ok {
		b.box.Post(msg)
	}
}

// PostSystemMessage implements actor.Mailbox.
func (b *Binding) PostSystemMessage(message any) {
	b.box.mu.Lock()
	b.system.push(message)
	idle := b.started && !b.running
	b.box.mu.Unlock()
	if idle {
		go b.box.Run()
	}
}

// RegisterHandlers implements actor.Mailbox. The dispatcher is not used.
func (b *Binding) RegisterHandlers(invoker actor.MessageInvoker, _ actor.Dispatcher) {
	b.invoker = invoker
}

// Start implements actor.Mailbox.
func (b *Binding) Start() {
	b.box.mu.Lock()
	b.started = true
	b.box.mu.Unlock()
	go b.box.Run()
}

// UserMessageCount implements actor.Mailbox.
func (b *Binding) UserMessageCount() int { return b.box.Stats().Queued }
