package sim

import (
	"context"
	"runtime/debug"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor"
)

// box is an actor's mailbox, with the incarnation that it has now.
type box struct {
	supervisor.Spec
	process *process
	// Guarded by world.mu. Woken is set unless all its messages can wait.
	queue   mailbox.Queue
	woken   bool
	current *incarnation
	starts  int
}

// incarnation is the simulator's messages.Links.
type incarnation struct {
	box    *box
	world  *World
	inner  actor.Actor
	inHand any
	ctx    context.Context
	cancel context.CancelFunc
}

// private is the message of a worker or a timer.
type private struct {
	messages.OnCleanupLane
	to      *incarnation
	message messages.Message
}

// delivery is all of an actor.Context that an actor uses.
type delivery struct {
	actor.Context
	message any
}

func (d delivery) Message() any { return d.message }

func (p *process) box(name messages.Actor) *box {
	return p.boxes[slices.IndexFunc(p.boxes, func(b *box) bool { return b.Name == name })]
}

// push queues a message. One that wakes nobody waits for the guardian's next round.
func (b *box) push(m messages.Message, wakes bool) {
	w := b.process.mount.world
	w.mu.Lock()
	taken := b.queue.Push(m)
	b.woken = b.woken || wakes
	w.mu.Unlock()
	if request, ok := m.(messages.Request); ok && !taken {
		request.Token().Fail(messages.ErrOverloaded)
	} else if !wakes {
		time.AfterFunc(500*time.Millisecond, func() { b.push(&private{}, true) })
	}
	w.notify()
}

// step starts the actor, or gives it its next message.
func (b *box) step() {
	w := b.process.mount.world
	w.mu.Lock()
	i, starts := b.current, b.current == nil
	var message any = &actor.Started{}
	if starts {
		i = &incarnation{box: b, world: w}
		i.ctx, i.cancel = context.WithCancel(b.process.ctx)
		b.current, b.woken, b.starts = i, true, b.starts+1
		b.queue.Redeliver()
	} else {
		message = b.queue.Pop()
	}
	w.mu.Unlock()
	if starts {
		i.inner = b.New(i)
	}
	if p, isPrivate := message.(*private); isPrivate && p.to == i {
		message = p.message
	} else if isPrivate {
		message = nil
	}
	if crash := i.receive(message, starts && b.starts > 1); crash != "" {
		b.crash(crash)
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	b.queue.Handled()
	b.woken = b.queue.Len() > 0
}

// receive returns the crash that has cut the message short, if any. Any other panic fails the test.
func (i *incarnation) receive(message any, announce bool) (crash Crash) {
	if message == nil {
		return ""
	}
	i.inHand = message
	i.world.setStepping(i)
	defer func() {
		i.world.setStepping(nil)
		if cause := recover(); cause != nil {
			if crash, _ = cause.(Crash); crash == "" {
				i.world.t.Errorf("%s panics on %T after %q: %v\n%s", i.box.Name, message, i.world.Crashed(), cause, debug.Stack())
				crash = Hang
			}
		}
	}()
	i.world.effect("message")
	i.inner.Receive(delivery{message: message})
	if announce {
		i.Publish(&messages.Restarted{Actor: i.box.Name})
	}
	return ""
}

func (w *World) setStepping(i *incarnation) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stepping = i
}

func (b *box) crash(crash Crash) {
	p, w, i := b.process, b.process.mount.world, b.current
	if crash == Kill {
		p.stop()
		p.mount.startProcess(p.env.Process + 1)
		return
	}
	w.mu.Lock()
	inHand := b.queue.Crashed()
	b.current = nil
	w.mu.Unlock()
	if inHand != nil {
		inHand.Fail(messages.ErrCrashed)
	}
	if crash == Panic {
		i.receive(&actor.Restarting{}, false)
	}
	i.cancel()
}

// Send implements messages.Links.
func (i *incarnation) Send(to messages.Actor, m messages.Message) {
	i.world.effect("send")
	i.Post(to, m)
}

// Post implements messages.Links.
func (i *incarnation) Post(to messages.Actor, m messages.Message) {
	i.box.process.box(to).push(m, true)
}

// Enqueue implements messages.Links.
func (i *incarnation) Enqueue(to messages.Actor, m messages.Message) {
	i.box.process.box(to).push(m, false)
}

// Publish implements messages.Links.
func (i *incarnation) Publish(event messages.Message) {
	i.world.effect("publication")
	for _, b := range slices.Backward(i.box.process.boxes) {
		if b != i.box {
			b.push(event, true)
		}
	}
}

// Go implements messages.Links. The worker starts even if its process has died, as a call on its way to a server arrives.
func (i *incarnation) Go(work func(context.Context) messages.Message) {
	i.world.effect("worker")
	i.world.later(func() {
		go func() {
			if m := work(i.ctx); m != nil {
				i.box.push(&private{to: i, message: m}, true)
			}
		}()
	})
}

// After implements messages.Links.
func (i *incarnation) After(delay time.Duration, m messages.Message) messages.Timer {
	return time.AfterFunc(delay, func() { i.box.push(&private{to: i, message: m}, true) })
}

// Now implements messages.Links. The bubble's clock stands still between steps, so a count keeps stamps apart.
func (i *incarnation) Now() messages.Stamp {
	i.world.stamps++
	return messages.Stamp(time.Now().UnixNano()) + i.world.stamps
}
