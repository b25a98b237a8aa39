// Package handle is the actor that owns open files: the revision that each
// reader holds, and the private buffer of each writer. It decides when a buffer
// is committed: at close, fsync or release, in a write, or when left idle.
//
// It receives the requests that name a handle, and from the projection Attach,
// Refreshed, Retarget and Detach. A restart finds the writers in the ledger.
// Their buffers are there too if the actor could hand them over, as it does
// after a panic and before an upgrade. Where bytes were lost, close fails.
// Readers take their revision again, if it is still the newest.
package handle

import (
	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	Slots    *messages.Slots
	Ack      messages.AckMode
	// BufferBudget is the memory for all write buffers, in bytes.
	BufferBudget int
}

// Table is one life of the actor.
type Table struct {
	Config
	links messages.Links
	book  *ledger.Book

	files  map[messages.HandleID]*file
	online bool
	// buffered is the capacity of all buffers; unconfirmed counts the
	// commits whose writers were answered early.
	buffered, unconfirmed int
	syncs                 []*syncPoint
	// inHand is the file that the current message is about. After a panic, its
	// state cannot be trusted.
	inHand *file
}

// file is one handle.
type file struct {
	messages.OpenFile
	reader
	// writer is nil for a handle that only reads.
	*writer
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Table {
	return &Table{Config: cfg, links: links, online: true, files: map[messages.HandleID]*file{}}
}

// Receive implements actor.Actor.
func (t *Table) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		t.recover()
	case *actor.Restarting:
		t.handOver()
	case *actor.Stopping:
		t.stop()
	case *messages.Attach:
		t.attach(m.File)
	case *messages.Detach:
		t.detach(m.Handle)
	case *messages.Retarget:
		t.retarget(m.File)
	case *messages.Refreshed:
		t.serve(t.attach(m.File), m.HandleRequest, m)
	case messages.HandleRequest:
		t.serve(t.files[m.Target()], m, nil)
	case *messages.WriteRefused:
		if f := t.writing(m.Handle); f != nil {
			t.poison(f, m.Err)
		}
	case *messages.Rename:
		t.lendBuffer(m)
	case *idle:
		t.idle(m)
	case *verdict:
		t.verdict(m)
	case *messages.Sync:
		t.sync(m)
	case *messages.Handover:
		t.storeBuffers()
		m.Answer(messages.Done{})
	case *messages.StateChanged:
		t.online = m.State == messages.Online
	}
	t.inHand = nil
}

// serve handles a request. Fresh is the projection's answer, if it was asked.
func (t *Table) serve(f *file, request messages.HandleRequest, fresh *messages.Refreshed) {
	slot := request.Token()
	if !slot.Advance(messages.Validating) {
		return
	}
	if t.inHand = f; f == nil {
		t.refresh(request)
		return
	}
	if f.writer != nil {
		slot.Describe(f.Path)
	}
	switch m := request.(type) {
	case *messages.Read:
		t.read(f, m, fresh)
	case *messages.Readdir:
		t.readdir(f, m, fresh)
	case *messages.Measure:
		t.measure(f, m, fresh)
	case *messages.Seek:
		t.seek(f, m, fresh)
	case *messages.Write:
		t.write(f, m, fresh)
	case *messages.Resize:
		t.resize(f, m, fresh)
	case *messages.Flush:
		t.flush(f, m)
	case *messages.Release:
		t.release(f, m)
	}
}

func (t *Table) refresh(request messages.HandleRequest) {
	t.links.Send(messages.Projection, &messages.Refresh{HandleRequest: request})
}

// attach returns the handle's file, which may be known already.
func (t *Table) attach(open messages.OpenFile) *file {
	f := t.files[open.Handle]
	if f == nil {
		f = &file{OpenFile: open}
		t.files[open.Handle] = f
		if open.Flags.Write {
			f.writer = newWriter(open)
			t.record(f, false)
		}
	}
	return f
}

func (t *Table) writing(handle messages.HandleID) *file {
	if t.inHand = t.files[handle]; t.inHand == nil || t.inHand.writer == nil {
		return nil
	}
	return t.inHand
}

func (t *Table) detach(handle messages.HandleID) {
	if f := t.writing(handle); f != nil {
		if f.pending() && f.saving == nil {
			t.report(f, messages.OpLateFlush, messages.ErrTimeout) // the release ran out of time
		}
		t.finish(f)
		t.setSaving(f, nil)
		t.book.Delete(f.record)
		t.advanceSyncs()
	}
	delete(t.files, handle)
}

func (t *Table) stop() {
	for _, f := range t.files {
		if f.writer == nil {
			continue
		}
		if f.timer != nil {
			f.timer.Stop()
		}
		for _, m := range f.waiting {
			m.Token().Fail(messages.ErrClosing)
		}
	}
	for _, s := range t.syncs {
		s.Fail(messages.ErrClosing)
	}
}

func (t *Table) publish() {
	t.Recorder.Update(func(s *observability.Status) {
		s.Memory.BufferBytes, s.Writes.Unconfirmed = t.buffered, t.unconfirmed
	})
}
