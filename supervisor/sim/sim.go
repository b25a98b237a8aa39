// Package sim runs a gateway's real actors with no mount, no threads of their own
// and no real time, for tests.
//
// A seeded scheduler picks the next step among all messages, workers and replies.
// It can crash an actor, or its whole process, at any effect: a message taken or
// sent, a worker started, a write to the ledger, an invalidation, or a reply. A Client
// stands in for the kernel, and a Store in memory for the database.
//
// The seed fixes the scheduler's choices. The order in which an actor walks its
// own maps is still Go's, so two runs of a seed may differ in details.
package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/messages"
)

// Crash is a way to fail.
type Crash string

// The crashes.
const (
	// Panic restarts the actor, which may hand its state over.
	Panic Crash = "panic"
	// Hang replaces it as the guardian does, without that.
	Hang Crash = "hang"
	// Kill replaces the process, and has the kernel send the open requests again.
	Kill Crash = "kill"
)

// World is a store and its mounts.
type World struct {
	Store *Store

	t      *testing.T
	random *rand.Rand
	mounts []*Mount
	wake   chan struct{}
	// replaced has the actors that a test supplies.
	replaced map[messages.Actor]func(actors.Env) actor.Actor
	// stamps belongs to the scheduler.
	stamps messages.Stamp

	mu sync.Mutex // guards the rest, and the mounts' queues and calls
	// jobs are the workers that have not started, and the replies that have not arrived.
	jobs []func()
	// stepping is the incarnation that is handling a message.
	stepping *incarnation
	// countdown is the number of effects until the crash, or zero.
	countdown int
	crash     Crash
	crashed   string
}

// Run calls body with a new world, in a bubble of package synctest, where sleeping takes no time.
func Run(t *testing.T, seed uint64, body func(*World)) {
	synctest.Test(t, func(t *testing.T) {
		w := &World{Store: NewStore(), t: t, random: rand.New(rand.NewPCG(seed, 0)), wake: make(chan struct{}, 1), replaced: map[messages.Actor]func(actors.Env) actor.Actor{}}
		ctx, stop := context.WithCancel(t.Context())
		var scheduler sync.WaitGroup
		scheduler.Go(func() { w.schedule(ctx) })
		defer func() {
			stop()
			scheduler.Wait()
			for _, m := range w.mounts {
				m.close()
			}
		}()
		body(w)
	})
}

// Replace gives the mounts that are yet to start another actor under a name.
func (w *World) Replace(name messages.Actor, create func(actors.Env) actor.Actor) {
	w.replaced[name] = create
}

// CrashAt has a crash come in place of the n-th effect from now, counted from one.
func (w *World) CrashAt(n int, crash Crash) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.countdown, w.crash, w.crashed = n, crash, ""
}

// Crashed says where that has happened, or is empty.
func (w *World) Crashed() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.crashed
}

// effect comes before each. It panics with the Crash if the time has come.
func (w *World) effect(kind string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// A reply is one step within a process, which only the death of that can split.
	if w.stepping == nil || w.countdown == 0 || kind == replyEffect && w.crash != Kill {
		return
	}
	w.countdown--
	if w.countdown == 0 {
		w.crashed = fmt.Sprintf("%s of %s before a %s, handling %T", w.crash, w.stepping.box.Name, kind, w.stepping.inHand)
		panic(w.crash)
	}
}

const replyEffect = "reply"

// later adds a job for the scheduler.
func (w *World) later(job func()) {
	w.mu.Lock()
	w.jobs = append(w.jobs, job)
	w.mu.Unlock()
	w.notify()
}

func (w *World) notify() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// schedule lets time pass only when there is no step to take.
func (w *World) schedule(ctx context.Context) {
	for ctx.Err() == nil {
		synctest.Wait()
		if step := w.pick(); step != nil {
			step()
			continue
		}
		select {
		case <-w.wake:
		case <-ctx.Done():
		}
	}
}

func (w *World) pick() func() {
	w.mu.Lock()
	defer w.mu.Unlock()
	var ready []*box
	for _, m := range w.mounts {
		for _, b := range m.process.boxes {
			if b.current == nil || b.queue.Len() > 0 && b.woken {
				ready = append(ready, b)
			}
		}
	}
	if len(ready)+len(w.jobs) == 0 {
		return nil
	}
	i := w.random.IntN(len(ready) + len(w.jobs))
	if i < len(ready) {
		return ready[i].step
	}
	job := w.jobs[i-len(ready)]
	w.jobs = slices.Delete(w.jobs, i-len(ready), i-len(ready)+1)
	return job
}
