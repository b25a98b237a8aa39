// Package handle is the actor for the open files of cells. It is a shell around
// the state machine of package openfile.
//
// Owns: each reader's revision, and each writer's state and buffer.
//
// Receives: the requests that name such a handle; Sync and Handover; and from the
// projection Attach, Refreshed, Stat, Rename, Retarget, LockFile, LocksLost and Detach.
//
// Sends: Refresh and Save to the projection. It passes a Rename back there, a
// LockFile to the lock actor and a Sync to the coordinator, once it has done its part.
//
// A restart finds the writers in the ledger. Their buffers are there too if the
// actor could hand them over, as it does after a panic and before an upgrade.
// Where bytes were lost, close fails. Readers take their revision again, if it
// is still the newest.
package handle

import (
	"context"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/openfile"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every incarnation is given.
type Config struct {
	Ack messages.AckMode
	// BufferBudget is the memory for all write buffers, in bytes.
	BufferBudget int
}

// Actor is one incarnation of the handle actor.
type Actor struct {
	actors.Env
	files     *openfile.Table
	table     ledger.Table[*record]
	records   map[messages.HandleID]*record
	published openfile.Stats
	// hasWaiters is read by the reply hooks of commits.
	hasWaiters atomic.Bool
}

type record struct {
	ledger.Row
	openfile.Record
}

// wake makes the actor run.
type wake struct{ messages.OnCleanupLane }

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor {
	files := openfile.New(openfile.Config{Ack: cfg.Ack, BufferBudget: cfg.BufferBudget, Processes: &procfs.Processes{FS: env.Proc}})
	return &Actor{Env: env, files: files, records: map[messages.HandleID]*record{}, published: openfile.Stats{Buffered: -1}}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.table = ledger.OpenTable[*record](a.Ledger.Open(ledger.Handles))
		for _, r := range a.table.Load() {
			a.records[r.File.Handle] = r
			a.files.Restore(a.Now(), r.Record, a.Process)
		}
	case *actor.Restarting:
		a.handOver()
		return
	case *messages.Handover:
		a.handOver()
		m.Answer(messages.Done{})
	case messages.HandleRequest:
		m.Token().Advance(messages.Validating)
		if path := a.files.Path(m.Through()); path != "" {
			m.Token().Describe(path)
		}
		a.files.Step(a.Now(), m)
	case messages.Message:
		a.files.Step(a.Now(), m)
	}
	a.saveTouched()
	a.publish()
	a.hasWaiters.Store(a.files.HasWaiters())
	for _, effect := range a.files.Take() {
		a.do(effect)
	}
	a.files.ClearTouched()
}

func (a *Actor) do(effect machine.Effect) {
	switch e := effect.(type) {
	case openfile.Commit:
		a.commit(e)
	case openfile.Report:
		a.OwnSlot(messages.OpLateFlush, messages.Origin{}, e.Path).Fail(e.Err)
	case openfile.Render:
		a.Go(func(context.Context) messages.Message {
			e.Refreshed.Bytes = e.Refreshed.Content.Bytes()
			return &e.Refreshed
		})
	default:
		a.Do(effect)
	}
}

// commit has the Result go to whichever incarnation there is by then.
func (a *Actor) commit(c openfile.Commit) {
	save := c.Save
	if save.Slot == nil {
		save.Slot = a.OwnSlot(c.Op, c.Origin, c.Path)
	}
	hooked := save.OnReply(func(err error) {
		a.Enqueue(messages.Handles, &openfile.Result{Save: save, Err: err})
		// After a close comes the release, which brings the result along.
		if save.Op != messages.OpFlush || a.hasWaiters.Load() {
			a.Post(messages.Handles, &wake{})
		}
	})
	if hooked {
		a.Send(messages.Projection, save)
	} else {
		a.Send(messages.Handles, &openfile.Result{Save: save, Err: messages.ErrTimeout})
	}
}

func (a *Actor) saveTouched() {
	for _, handle := range a.files.Touched() {
		if content, open := a.files.Record(handle); open {
			a.save(content)
		} else if r := a.records[handle]; r != nil {
			a.table.Delete(r)
			delete(a.records, handle)
		}
	}
}

func (a *Actor) save(content openfile.Record) {
	r := a.records[content.File.Handle]
	if r == nil {
		r = &record{}
		a.records[content.File.Handle] = r
	}
	r.Record = content
	a.table.Save(r)
}

func (a *Actor) handOver() {
	for content := range a.files.HandOver(a.Process) {
		a.save(content)
	}
}

func (a *Actor) publish() {
	now, before := a.files.Stats, a.published
	if now == before {
		return
	}
	a.published = now
	a.Recorder.Update(func(s *observability.Status) {
		s.Memory.BufferBytes, s.Writes.Unconfirmed = now.Buffered, now.Unconfirmed
		s.Writes.Written += now.Written - before.Written
		s.Writes.Flushed += now.Flushed - before.Flushed
	})
}
