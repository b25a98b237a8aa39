package openfile

import (
	"bytes"
	"strings"
	"syscall"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// renderLimit is the most of a file that is rendered without a worker.
const renderLimit = 256 << 10

// writer is what a handle has if it can write.
type writer struct {
	history
	buffer
	// cause is why it is rejected or failed.
	cause error

	inFlight *commit
	// waiting has the requests that wait for that commit.
	waiting []messages.HandleRequest
	// mayIdle is set from a change until it has been looked at as idle.
	mayIdle bool
}

// history is the part of a writer that outlasts a crash.
type history struct {
	state  state
	extent extent
	// end is the offset at which its last write ended.
	end int
	// edited is the time of its last change, and reported that of the one last reported as invalid.
	edited, reported messages.Stamp
	// emptied is the time of the truncation before a soleTail.
	emptied messages.Stamp
}

// transition takes a writer through an event, and frees its buffer if that has lost its meaning.
func (t *Table) transition(f *file, e event) {
	next := f.state.next(e)
	if next == f.state {
		return
	}
	t.touch(f)
	f.state = next
	if !next.private() && next != committed && next != observed {
		t.setBuffer(f, nil, whole)
	}
}

func (t *Table) setBuffer(f *file, data []byte, e extent) {
	t.change(f, func() { f.buffer, f.extent = buffer{data: data}, e })
	f.restartCheck(f.newChecker())
}

func (f *file) newChecker() *layout.Checker { return f.Format.NewChecker(f.extent == tail) }

// refusal returns why the handle takes no changes at all.
func (t *Table) refusal(f *file) error {
	switch {
	case f.writer == nil:
		return layout.ErrDenied
	case !t.online(f):
		return messages.ErrDisconnected
	}
	return nil
}

// refuse fails a change, and with it all that the handle holds.
func (t *Table) refuse(f *file, m messages.Request, err error) {
	if f.writer != nil {
		t.fail(f, err)
	}
	t.Fail(m, err)
}

func (t *Table) fail(f *file, cause error) {
	if f.state != failed {
		f.cause = cause
		t.transition(f, onRefuse)
	}
	if f.proxied {
		t.discard(f) // its release may be hours away
	}
}

// change keeps the account of memory while a buffer changes.
func (t *Table) change(f *file, change func()) {
	before := cap(f.data)
	change()
	t.Buffered += cap(f.data) - before
}

// checkRoom checks that the buffer may grow to size.
func (t *Table) checkRoom(f *file, size int) error {
	switch {
	case size > f.Format.Room && f.Format.Room > 0, size > fabric.MaxCellSize:
		return layout.ErrFileTooLarge()
	case t.Buffered+f.capacityFor(size)-cap(f.data) > t.BufferBudget:
		return messages.ErrNoBuffers
	}
	return nil
}

// confirms reports whether the handle's writes wait for their commit.
func (t *Table) confirms(f *file) bool {
	return f.Flags.Sync || f.proxied || t.Ack == messages.AckWrite
}

func (t *Table) setRoom(m *messages.Room) {
	t.room = map[string]int{}
	for space, q := range m.Quotas {
		t.room[layout.Escape(space)] = int(q.Free().Bytes)
	}
}

// mayExceedQuota has a write get the store's answer itself, since a shell ignores that of a close.
func (t *Table) mayExceedQuota(f *file, m *messages.Write) bool {
	space, _, _ := strings.Cut(f.Path, "/")
	room, limited := t.room[space]
	const syntax = 16 // about what JSON adds
	growth := m.Offset + len(m.Data) - f.openedSize
	if m.Append {
		growth = len(f.data) + len(m.Data)
	}
	return limited && growth > 0 && growth+syntax > room
}

func (t *Table) positionOf(f *file, offset int, appends bool, fresh *messages.Refreshed) position {
	p := position{
		state: f.state, extent: f.extent, end: f.end, length: len(f.data),
		emptied: t.emptiedByOther(f), proxied: f.proxied, measured: f.measured, offset: offset, append: appends,
	}
	if appends && !f.Format.JSON {
		// A new file is empty in the store too, and others may be appending to it.
		p.emptied = t.truncatedAt(f) > 0 && p.emptied
		if p.state == created {
			p.state = clean
		}
	}
	if fresh != nil {
		p.newest = &revision{size: fresh.Content.Size(), own: fresh.Own, text: !f.Format.JSON}
	}
	return p
}

// begin readies the buffer for a change. It reports false if the request has been passed on, or answered.
func (t *Table) begin(f *file, m messages.HandleRequest, p position, fresh *messages.Refreshed) bool {
	start := p.start()
	switch {
	case start == unknownStart:
		t.refresh(m)
	case start == noStart && (f.state == lost || f.state == forgotten && m.Token().Origin.Resent):
		t.askReceipt(f, m)
	case start == noStart && f.state == failed:
		t.Fail(m, messages.Weighted(f.cause, messages.Quiet))
	case start == noStart:
		t.refuse(f, m, messages.ErrBufferLost)
	case start == fromBuffer:
		if p.append && p.emptied && f.extent == tail {
			f.extent, f.emptied = soleTail, t.truncatedAt(f)
		}
		return true
	case f.inFlight != nil:
		t.wait(f, m)
	case start == fromNewest:
		return t.fill(f, m, fresh)
	case start == fromEnd:
		t.setBuffer(f, nil, tail)
		return true
	case p.append:
		f.emptied = t.truncatedAt(f)
		t.setBuffer(f, nil, soleTail)
		return true
	default:
		t.setBuffer(f, nil, whole)
		return true
	}
	return false
}

// fill makes the buffer the file's newest content, followed by the tail that it held.
func (t *Table) fill(f *file, m messages.HandleRequest, fresh *messages.Refreshed) bool {
	var held []byte
	if f.state.private() {
		held = f.data
	}
	if err := t.checkRoom(f, fresh.Content.Size()+len(held)); err != nil {
		t.refuse(f, m, err)
		return false
	}
	data := fresh.Bytes
	if data == nil && fresh.Content.Size() > renderLimit {
		t.Emit(Render{Refreshed: *fresh})
		return false
	} else if data == nil {
		data = fresh.Content.Bytes()
	}
	t.setBuffer(f, append(data, held...), whole)
	return true
}

func (t *Table) write(f *file, m *messages.Write, fresh *messages.Refreshed) {
	if f.writer != nil && f.state == lost && m.Origin.Resent {
		t.askReceipt(f, m)
		return
	}
	if err := t.refusal(f); err != nil {
		t.refuse(f, m, err)
		return
	}
	t.noteWriter(f, m.Origin.PID)
	confirms := m.Sync || t.confirms(f) || t.mayExceedQuota(f, m)
	if f.inFlight != nil && (confirms || f.Format.Payload) {
		t.wait(f, m)
		return
	}
	if f.Format.Payload && !t.beginPayload(f, m) || !f.Format.Payload && !t.begin(f, m, t.positionOf(f, m.Offset, m.Append, fresh), fresh) {
		return
	}
	offset := m.Offset
	if m.Append || f.extent == tail {
		offset = len(f.data)
	} else {
		f.extent = whole
	}
	err := t.checkRoom(f, offset+len(m.Data))
	if err == nil {
		err = f.admit(offset, m.Data)
	}
	if err != nil {
		t.refuse(f, m, err)
		return
	}
	t.change(f, func() { f.writeAt(offset, m.Data) })
	f.end, f.measured = m.Offset+len(m.Data), 0
	t.edited(f, onWrite)
	t.Written++
	if continued := f.Format.Indivisible && len(m.Data) > fusemount.UnsplitWrite(syscall.Getpagesize()); confirms && !continued && f.complete() {
		t.commitFor(f, m)
		return
	}
	t.Answer(m, messages.Done{})
}

// complete reports whether the buffer is known to be fit for a commit.
func (f *file) complete() bool {
	known, err := f.validity(f.newChecker)
	return known && err == nil
}

// beginPayload is begin for a handler, whose documents follow each other whatever their offsets.
func (t *Table) beginPayload(f *file, m *messages.Write) bool {
	again := m.Offset == 0 && t.emptiedByOther(f)
	switch {
	case again && f.state == dirty && t.commitPending(f, messages.Origin{}):
		t.wait(f, m)
	case !again && (f.state == failed || f.state == lost):
		return t.begin(f, m, position{state: f.state, append: true}, nil)
	case !again && f.state == dirty:
		return true
	case f.Format.JSON && (f.state == committed || f.state == observed || f.state == rejected) && !again && len(bytes.TrimSpace(m.Data)) == 0:
		t.Answer(m, messages.Done{}) // the line break behind a document that has had its call
	case f.proxied && t.commitTruncations(f, m):
	default:
		t.setBuffer(f, nil, tail)
		return true
	}
	return false
}

// edited notes a change that the handle has made.
func (t *Table) edited(f *file, e event) {
	f.edited, f.cause = max(t.now, f.edited+1), nil
	t.transition(f, e)
	t.watchIdle(f)
	if e == onWrite {
		t.overtakeOthers(f)
	}
}
