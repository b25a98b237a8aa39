package adapter

import (
	"sync"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/messages"
)

// sizes has, for each regular file, the least that the kernel can take its size to be.
//
// A write with RWF_NOAPPEND comes with its descriptor's O_APPEND all the same. Only
// its offset tells it from an append, which is at the size that the kernel knows.
// That may be less than the true one, so the replies are the only guide.
type sizes struct {
	mu    sync.Mutex
	least map[messages.NodeID]int
}

// appends reports whether a write on an appending descriptor may be at the end.
func (s *sizes) appends(node messages.NodeID, offset int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return offset >= s.least[node]
}

// note comes before a reply is sent. The kernel may ignore a size, so that never raises the bound.
func (s *sizes) note(request fuse.Request, reply messages.Reply) {
	switch answer := reply.(type) {
	case messages.Entry:
		s.noteEntry(answer)
	case messages.Entries:
		for entry := range answer.Nodes() {
			s.noteEntry(entry)
		}
	case messages.Created:
		answer.Entry.Attr.Size = 0 // as after O_TRUNC
		s.noteEntry(answer.Entry)
	case messages.Attr:
		s.lower(nodeOf(request), answer.Size)
	case messages.Opened:
		if k, ok := request.(*fuse.OpenRequest); ok && k.Flags&fuse.OpenTruncate != 0 {
			s.lower(nodeOf(k), 0)
		}
	case messages.Data:
		// A short read of a page says where the file ends. Other reads have a lock owner.
		if k, ok := request.(*fuse.ReadRequest); ok && len(answer) < k.Size && k.Flags&fuse.ReadLockOwner == 0 {
			s.lower(nodeOf(k), offset(k.Offset)+len(answer))
		}
	case messages.Done:
		if k, ok := request.(*fuse.WriteRequest); ok && k.Flags&fuse.WriteCache == 0 {
			s.raise(nodeOf(k), offset(k.Offset)+len(k.Data))
		} else if opcodeOf(request) == opCopyFileRange {
			copied, node := copyRangeOf(request)
			s.raise(node, offset(copied.Offset+copied.Length))
		}
	}
}

func (s *sizes) noteEntry(e messages.Entry) {
	if tree := e.Node.Tree(); !e.Attr.Mode.IsRegular() || tree != messages.CellTree && !tree.Info().Posix { // no other can be written
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if least, known := s.least[e.Node]; known || !e.First {
		e.Attr.Size = min(least, e.Attr.Size)
	}
	s.least[e.Node] = e.Attr.Size
}

func (s *sizes) raise(node messages.NodeID, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.least[node] = max(s.least[node], size)
}

func (s *sizes) lower(node messages.NodeID, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.least[node] > size {
		s.least[node] = size
	}
}

func (s *sizes) forget(nodes []messages.Forgotten) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, forgotten := range nodes {
		delete(s.least, forgotten.Node)
	}
}
