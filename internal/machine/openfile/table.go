// Package openfile is the open files of cells: the revision that each reader
// holds, and the private buffer of each writer, which is in one of the states of
// state.go. It decides what a write starts from, and when a buffer is committed: at
// close, fsync or release, in a write, for a lock, or when left idle.
// docs/open-files.md has the rules in words.
package openfile

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/messages"
)

// Config sets a Table up.
type Config struct {
	Ack messages.AckMode
	// BufferBudget is the memory for all write buffers, in bytes.
	BufferBudget int
	Processes    Processes
}

// Processes tells which process a thread is in, as package procfs does.
type Processes interface {
	Of(thread uint32) uint32
	Same(a, b uint32) bool
	Lineage(thread uint32) []uint32
}

// Stats is what .status shows of a Table.
type Stats struct {
	// Buffered is the capacity of all buffers, and Unconfirmed counts the commits whose writers were answered early.
	Buffered, Unconfirmed int
	// Written counts writes, and Flushed commits.
	Written, Flushed uint64
}

// The effects.
type (
	// Commit sends a Save to the projection, and gives the Table its Result. A Save without a slot gets one of its own.
	Commit struct {
		machine.IsEffect
		Save   *messages.Save
		Op     messages.Op
		Origin messages.Origin
		Path   string
	}
	// Report records a failure that no caller hears of.
	Report struct {
		machine.IsEffect
		Path string
		Err  error
	}
	// Render has a worker fill in the Bytes of a large revision, and gives it back.
	Render struct {
		machine.IsEffect
		Refreshed messages.Refreshed
	}
)

// Table is the machine.
type Table struct {
	machine.Outbox
	Config
	Stats

	files map[messages.HandleID]*file
	// writers has those of each node.
	writers map[messages.NodeID][]*file
	// connection is the latest event, or nil.
	connection *messages.StateChanged
	syncs      []*syncPoint
	// room has the bytes that each quota had left when it was last measured, by the name of its space's directory.
	room map[string]int
	// waiters counts the requests that wait for a writer's commit.
	waiters  int
	timerSet bool

	// now is the time of the present step, and touched has the writers that it may have changed.
	now     messages.Stamp
	touched []messages.HandleID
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
	// openedSize is the file's when it was opened, if that is known.
	openedSize int
	reader
	// writer is nil for a handle that only reads.
	*writer
}

// New returns a Table with no open file.
func New(cfg Config) *Table {
	return &Table{Config: cfg, files: map[messages.HandleID]*file{}, writers: map[messages.NodeID][]*file{}}
}

// Step takes one event.
func (t *Table) Step(now messages.Stamp, event messages.Message) {
	t.now = now
	switch m := event.(type) {
	case *messages.Attach:
		t.attach(m.File, m.Opened).openedSize = m.Size
	case *messages.Room:
		t.setRoom(m)
	case *messages.Detach:
		t.detach(m.Handle)
	case *messages.Retarget:
		t.retarget(m.File)
	case *messages.Refreshed:
		f := t.attach(m.File, 0)
		t.noteChanged(f.Node, m.Changed)
		t.serve(f, m.HandleRequest, m)
	case messages.HandleRequest:
		t.serve(t.files[m.Through()], m, nil)
	case *messages.Stat:
		t.stat(m)
	case *messages.Rename:
		t.addBufferToRename(m)
	case *messages.WriteRefused:
		if f := t.writing(m.Handle); f != nil {
			t.fail(f, m.Err)
		}
	case *messages.Sync:
		t.sync(m)
	case *messages.LockFile:
		t.lock(m)
	case *messages.LocksLost:
		t.locksLost(m.Node)
	case *Result:
		t.finishCommit(m)
	case *idleCheck:
		t.commitIdle()
	case *messages.StateChanged:
		t.connection = m
	}
}

// HasWaiters reports whether a request may be waiting for a Result.
func (t *Table) HasWaiters() bool { return t.waiters+len(t.syncs) > 0 }

// serve handles a request. Fresh is the projection's answer, if it was asked.
func (t *Table) serve(f *file, request messages.HandleRequest, fresh *messages.Refreshed) {
	if request.Token().Decided() {
		return
	} else if f == nil {
		t.refresh(request)
		return
	}
	t.touch(f)
	f.used = t.now
	switch m := request.(type) {
	case *messages.Read:
		t.read(f, m, fresh)
	case *messages.Readdir:
		t.readdir(f, m, fresh)
	case *messages.Fstat:
		t.fstat(f, m, fresh)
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
	default:
		t.Fail(m, messages.ErrUnsupported)
	}
}

// Path returns that of a handle that can write, for diagnostics.
func (t *Table) Path(handle messages.HandleID) string {
	if f := t.files[handle]; f != nil {
		return f.Path
	}
	return ""
}

func (t *Table) refresh(request messages.HandleRequest) {
	t.Send(messages.Projection, &messages.Refresh{HandleRequest: request})
}

// attach returns the handle's file, which may be known already.
func (t *Table) attach(open messages.OpenFile, opened messages.Stamp) *file {
	if f := t.files[open.Handle]; f != nil {
		return f
	}
	f := &file{OpenFile: open}
	if open.Flags.Write {
		f.writer = &writer{history: history{edited: opened}}
		f.restartCheck(f.newChecker())
		switch {
		case open.Created:
			f.state = created
		case open.Flags.Truncate:
			f.state = truncated
		}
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
		t.touch(f)
	}
}

// writing returns a handle's file if that can write.
func (t *Table) writing(handle messages.HandleID) *file {
	f := t.files[handle]
	if f == nil || f.writer == nil {
		return nil
	}
	t.touch(f)
	return f
}

func (t *Table) detach(handle messages.HandleID) {
	f := t.writing(handle)
	delete(t.files, handle)
	if f == nil {
		return
	}
	if f.pending() && f.inFlight == nil {
		t.report(f, messages.ErrTimeout) // the release ran out of time
	}
	t.transition(f, onRelease)
	t.setInFlight(f, nil)
	t.writers[f.Node] = slices.DeleteFunc(t.writers[f.Node], func(other *file) bool { return other == f })
	if len(t.writers[f.Node]) == 0 {
		delete(t.writers, f.Node)
	}
	t.serveWaiting(f)
	t.advanceSyncs()
}

// locksLost drops what a node's writers hold, which was written under the locks.
func (t *Table) locksLost(node messages.NodeID) {
	for _, f := range t.writers[node] {
		if f.state.pending() && f.inFlight == nil {
			t.report(f, fabric.ErrSessionLost)
		}
		t.fail(f, fabric.ErrSessionLost)
	}
	for _, f := range t.files {
		if f.Node == node {
			f.reader = reader{} // the projection refuses it another revision
		}
	}
}

func (t *Table) online(f *file) bool { return t.connection.Of(f.Shard) == messages.Online }
