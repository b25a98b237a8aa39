// Package handle is the actor that owns open files: the revision that each
// reader holds, and the private buffer of each writer, which is in one of the
// states of state.go. It decides what a write starts from, and when a buffer is
// committed: at close, fsync or release, in a write, for a lock, or when left idle.
//
// It receives the requests that name a handle, and from the projection Attach,
// Refreshed, Stat, Retarget, LockFile, LocksLost and Detach. A restart finds the writers in the ledger.
// Their buffers are there too if the actor could hand them over, as it does
// after a panic and before an upgrade. Where bytes were lost, close fails.
// Readers take their revision again, if it is still the newest.
package handle

import (
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/procfs"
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

	files map[messages.HandleID]*file
	// writers has those of each node.
	writers   map[messages.NodeID][]*file
	processes procfs.Processes
	online    bool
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
	// user is the thread that last read or wrote it, and used is when.
	user uint32
	used messages.Stamp
	// proxied is set once a process has written it that cannot have inherited it.
	proxied bool
	// measured is the size that stat last gave it, where a proxy appends.
	measured int
	reader
	// writer is nil for a handle that only reads.
	*writer
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Table {
	return &Table{Config: cfg, links: links, online: true, files: map[messages.HandleID]*file{}, writers: map[messages.NodeID][]*file{}}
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
		t.attach(m.File, m.Opened)
	case *messages.Stat:
		t.stat(m)
	case *messages.LockFile:
		t.lock(m)
	case *messages.LocksLost:
		t.locksLost(m.Node)
	case *messages.Detach:
		t.detach(m.Handle)
	case *messages.Retarget:
		t.retarget(m.File)
	case *messages.Refreshed:
		f := t.attach(m.File, 0)
		t.noteChanged(f.Node, m.Changed)
		t.serve(f, m.HandleRequest, m)
	case messages.HandleRequest:
		t.serve(t.files[m.Target()], m, nil)
	case *messages.WriteRefused:
		if f := t.writing(m.Handle); f != nil {
			t.fail(f, m.Err)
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
	f.used = messages.Now()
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
func (t *Table) attach(open messages.OpenFile, opened messages.Stamp) *file {
	if f := t.files[open.Handle]; f != nil {
		return f
	}
	f := &file{OpenFile: open}
	if open.Flags.Write {
		f.writer = &writer{edited: opened}
		f.restartCheck(f.newChecker())
		switch {
		case open.Created:
			f.state = created
		case open.Flags.Truncate:
			f.state = truncated
		}
		t.record(f, false)
		if f.state == truncated && f.truncatable() {
			t.watchIdle(f)
		}
	}
	t.add(f)
	return f
}

func (t *Table) add(f *file) {
	t.files[f.Handle] = f
	if f.writer != nil {
		t.writers[f.Node] = append(t.writers[f.Node], f)
	}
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
		t.writers[f.Node] = slices.DeleteFunc(t.writers[f.Node], func(other *file) bool { return other == f })
		if len(t.writers[f.Node]) == 0 {
			delete(t.writers, f.Node)
		}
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
		s.Token().Fail(messages.ErrClosing)
	}
}

func (t *Table) publish() {
	t.Recorder.Update(func(s *observability.Status) {
		s.Memory.BufferBytes, s.Writes.Unconfirmed = t.buffered, t.unconfirmed
	})
}
