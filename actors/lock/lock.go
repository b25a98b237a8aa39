// Package lock is the actor for the advisory locks of flock(2) and fcntl(2). It is
// a shell around the state machine of package locks.
//
// Owns: the mount's locks, the requests that wait for one, and its claims in the store.
//
// Receives: LockFile from the actor that has the file, once that has committed the
// file's bytes; and from the adapter Interrupt, and the Flush and Closed of a locked
// file, since closing drops locks.
//
// Sends: Granted, Fence, LocksLost and CheckHandle to the file's actor, and SaveFiles
// to the files actor before another mount may have what this one held.
//
// A restart reads the locks from the ledger, gives up the leases, lists the locks to
// the store again, and asks whether their handles are still open.
package lock

import (
	"cmp"
	"context"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/locks"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// pollEvery finds a session that has ended, and stands in for a missed notification.
	pollEvery = 250 * time.Millisecond
	// usedCounter is the ledger's word that is not zero once the mount has had a lock.
	usedCounter = 0
)

// Actor is one incarnation of the lock actor.
type Actor struct {
	actors.Env
	locks *locks.Machine
	// stores has nil for a shard without locks.
	stores []fabric.Locks
	// changed has each store's notification, taken before it was last polled.
	changed []<-chan struct{}

	section   *ledger.Section
	table     ledger.Table[*record]
	records   map[messages.LockKey]*record
	published observability.Locks
}

type record struct {
	ledger.Row
	locks.Record
}

// polled is a worker's result.
type polled struct {
	*locks.Polled
	changed <-chan struct{}
}

// New returns an incarnation of the actor.
func New(env actors.Env) *Actor {
	a := &Actor{Env: env, records: map[messages.LockKey]*record{}}
	for _, shard := range routed.Shards(env.Backend) {
		store, _ := shard.(fabric.Locks)
		a.stores, a.changed = append(a.stores, store), append(a.changed, nil)
	}
	a.locks = locks.New(locks.Config{Gateway: env.Gateway, Deadlines: env.Slots.Deadlines, Shards: len(a.stores), ShardOf: func(space string) (int, bool) {
		shard := routed.ShardOf(env.Backend, space)
		return shard, a.stores[shard] != nil
	}})
	return a
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.recover()
	case *messages.Flush:
		a.flush(m)
	case *messages.LockFile:
		if m.Unlocks() {
			m.Advance(messages.Running) // no signal ends it now
		} else {
			m.Advance(messages.Queued)
		}
		a.locks.Step(time.Now(), m)
	case *polled:
		a.changed[m.Shard] = m.changed
		a.locks.Step(time.Now(), m.Polled)
	case messages.Message:
		a.locks.Step(time.Now(), m)
	default:
		return
	}
	if status := a.locks.Status(); status != a.published {
		a.published = status
		a.Recorder.Update(func(s *observability.Status) { s.Locks = status })
	}
	for _, effect := range a.locks.Take() {
		a.do(effect)
	}
}

func (a *Actor) recover() {
	a.section = a.Ledger.Open(ledger.Locks)
	a.table, a.published = ledger.OpenTable[*record](a.section), a.Recorder.Status().Locks
	var held []locks.Record
	for _, r := range a.table.Load() {
		a.records[r.Key], held = r, append(held, r.Record)
	}
	a.locks.Restore(time.Now(), held, a.published)
	for shard, store := range a.stores {
		if store != nil && a.section.Counter(usedCounter).Load() != 0 {
			a.locks.Watch(shard) // for the leases on files without locks
		}
	}
}

func (a *Actor) do(effect machine.Effect) {
	switch e := effect.(type) {
	case locks.Record:
		a.save(e)
	case locks.UndoOnFailure:
		e.Slot.Advance(messages.Running)
		e.Slot.OnFailure(func(error) { a.Post(messages.Locks, e.Revoke) }) // to whichever incarnation there is by then
	case locks.Grant:
		a.grant(e)
	case locks.Prolong:
		e.Slot.SetLimit(e.Limit)
	case locks.Claim:
		a.section.Counter(usedCounter).Store(1)
		a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
			e.Answer.Result, e.Answer.Err = a.stores[e.Shard].Claim(ctx, e.Claim)
			return e.Answer
		})
	case locks.Poll:
		a.poll(e)
	case locks.SaveFiles:
		a.Send(messages.Files, &messages.SaveFiles{Shard: e.Shard, Slot: a.Slots.Open(messages.OpLock, messages.Origin{}, func(_ messages.Reply, err error) {
			e.Answer.Err = err
			a.After(0, e.Answer)
		})})
	case locks.Release:
		a.Send(e.Node.Owner(), a.release(e))
	case locks.Lost:
		a.Recorder.Event("lock.lost", attribute.String("file", e.File))
	default:
		a.Do(effect)
	}
}

func (a *Actor) save(content locks.Record) {
	r := cmp.Or(a.records[content.Key], &record{})
	r.Record = content
	if len(content.Held) == 0 {
		a.table.Delete(r)
		delete(a.records, content.Key)
	} else {
		a.table.Save(r)
		a.records[content.Key] = r
	}
}

// grant has the file's actor answer, once the mount has caught up with the store.
func (a *Actor) grant(g locks.Grant) {
	if m := g.Request; g.Space == "" {
		m.Answer(messages.Done{})
	} else {
		granted := &messages.Granted{Slot: m.Slot, At: m.At, Waits: m.Action == messages.LockWait}
		a.Send(messages.Connection, &messages.CatchUp{Request: granted, To: m.Node.Owner(), Space: g.Space, Always: true})
	}
}

func (a *Actor) poll(p locks.Poll) {
	store, changed := a.stores[p.Answer.Shard], a.changed[p.Answer.Shard]
	if p.First {
		changed = store.ClaimsChanged()
	}
	a.Go(func(ctx context.Context) messages.Message {
		select {
		case <-changed:
		case <-time.After(pollEvery):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, a.Slots.Deadlines.Probe)
		defer cancel()
		result := &polled{Polled: p.Answer, changed: store.ClaimsChanged()}
		result.Sent = time.Now()
		result.Claims, result.Err = store.Claims(ctx, a.Gateway)
		return result
	})
}

// flush passes a close on. If the process has locks of fcntl on the file, it
// loses them once that has its result.
func (a *Actor) flush(m *messages.Flush) {
	unlock := a.locks.UnlockAtClose(m)
	if unlock == nil {
		a.Send(messages.Receiver(m), m)
		return
	}
	inner := *m
	inner.Slot = a.Slots.Open(m.Op, m.Origin, func(_ messages.Reply, err error) {
		unlock.CloseErr = err
		a.Post(m.Node.Owner(), unlock)
	})
	m.Advance(messages.Running)
	a.Send(messages.Receiver(m), &inner)
}

// release is sent again if it does not get through, since nobody else would.
func (a *Actor) release(r locks.Release) *messages.Lock {
	slot := a.Slots.Open(messages.OpLock, messages.Origin{}, func(_ messages.Reply, err error) {
		if messages.Lost(err) {
			a.Post(r.Node.Owner(), a.release(r))
		}
	})
	return &messages.Lock{Slot: slot, At: messages.At{Node: r.Node}, Action: messages.LockRelease, Handle: r.Handle}
}
