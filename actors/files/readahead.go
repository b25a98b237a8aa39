package files

import (
	"cmp"
	"context"
	"maps"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/messages"
)

// The kernel asks for little more than the next read. So a file that is
// read in order is fetched in windows, several at a time. They are of the version that the
// mount shows, and are dropped whenever the kernel's pages are, or the file is edited.

const (
	windowSize = 4 * filetree.ChunkSize
	// windowsAhead and maxStreams bound the memory to about 24 MiB.
	windowsAhead = 4
	maxStreams   = 8
)

// stream is a file that may be being read in order.
type stream struct {
	// next is where the last read ended, and run how much has been read in order up to there.
	next, run int64
	// windows are by their place in the file.
	windows map[int64]*window
	// off is set once one could not be read, or was of another version.
	off bool
}

// window has no data while it is being read.
type window struct {
	data    []byte
	waiters []messages.Message
}

// windowRead is a worker's result, which has no data if it has failed.
type windowRead struct {
	messages.OnCleanupLane
	stream *stream
	window *window
	data   []byte
}

// readAhead serves a read of a file that has no edits.
func (a *Actor) readAhead(m *messages.Read, n *node) (messages.Reply, error) {
	if n.inode.Size <= windowSize || a.behind[n] != 0 || !a.Online(n.space) {
		return nil, a.readStored(m, n)
	}
	s, offset := a.streamOf(n), int64(m.Offset)
	if offset != s.next {
		s.run = 0
	}
	s.next, s.run = offset+int64(m.Size), s.run+int64(m.Size)
	first := offset / windowSize
	maps.DeleteFunc(s.windows, func(index int64, w *window) bool {
		passed := index < first || index > first+windowsAhead
		if passed && w.data != nil {
			a.windowBuffers.Put((*[windowSize]byte)(w.data[:windowSize]))
		}
		return passed
	})
	for index := first; s.run >= windowSize && !s.off && index <= first+min(s.run/windowSize, windowsAhead) && index*windowSize < n.inode.Size; index++ {
		if s.windows[index] == nil {
			s.windows[index] = a.readWindow(m, n, s, index)
		}
	}
	return a.readWindows(m, n, s)
}

func (a *Actor) streamOf(n *node) *stream {
	s, known := a.streams.Get(n)
	if !known {
		s = &stream{windows: map[int64]*window{}}
		a.streams.Add(n, s)
	}
	return s
}

func (a *Actor) readWindow(m *messages.Read, n *node, s *stream, index int64) *window {
	result, shown := &windowRead{stream: s, window: &window{}}, n.inode
	a.Go(func(ctx context.Context) messages.Message {
		buffer, reused := a.windowBuffers.Get().(*[windowSize]byte)
		if !reused {
			buffer = new([windowSize]byte)
		}
		data := buffer[:min(windowSize, shown.Size-index*windowSize)]
		if a.view(ctx, m.Deadline(), n.space, func(v fabric.FileView) error {
			if stored, err := v.Inode(n.ino); err != nil || stored.Content != shown.Content || stored.Size != shown.Size {
				return cmp.Or(err, error(fabric.ErrStale))
			}
			return v.ReadAt(n.ino, data, index*windowSize)
		}) == nil {
			result.data = data
		}
		return result
	})
	return result.window
}

// readWindows leaves a read to the store unless its windows are there, or on their way.
func (a *Actor) readWindows(m *messages.Read, n *node, s *stream) (messages.Reply, error) {
	if current, _ := a.streams.Peek(n); current != s || s.off || int64(m.Offset) >= n.inode.Size {
		return nil, a.readStored(m, n)
	}
	var parts [][]byte
	end := min(int64(m.Offset+m.Size), n.inode.Size)
	for at := int64(m.Offset); at < end; at = (at/windowSize + 1) * windowSize {
		w := s.windows[at/windowSize]
		if w == nil {
			return nil, a.readStored(m, n)
		} else if w.data == nil {
			w.waiters = messages.AppendWaiter(w.waiters, m)
			return nil, vfs.ErrParked
		}
		parts = append(parts, w.data[at%windowSize:])
	}
	data := a.Slots.Buffers.Get(int(end) - m.Offset)
	for rest := data; len(parts) > 0; parts = parts[1:] {
		rest = rest[copy(rest, parts[0]):]
	}
	return data, nil
}

func (a *Actor) windowRead(m *windowRead) {
	waiters := m.window.waiters
	m.window.data, m.window.waiters, m.stream.off = m.data, nil, m.stream.off || m.data == nil
	for _, waiter := range waiters {
		read, _ := waiter.(*messages.Read)
		a.Retry(&windowAwaited{read, m.stream})
	}
}

// windowAwaited is a read that goes on.
type windowAwaited struct {
	*messages.Read
	stream *stream
}
