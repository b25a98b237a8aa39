package promises

import (
	"sync/atomic"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/messages"
)

const errDestroyed messages.Error = "the promise was destroyed"

// Read is a request's bytes as they are gathered: from a materialized copy, the cache or the provider, in that order.
type Read struct {
	messages.OnCleanupLane
	Request *messages.Read
	File    File
	// Buffer has room for the request's size.
	Buffer []byte

	promise *promise
	size    int64
	// missing counts the bytes that are not in the buffer yet.
	missing atomic.Int64
}

// Part is the bytes of a Read that come from one place.
type Part struct {
	Read   *Read
	Offset int64
	Into   []byte
}

// Filled notes that the part has its bytes, and reports whether all of the Read has. Workers call it too.
func (p Part) Filled() bool { return p.Read.missing.Add(-int64(len(p.Into))) == 0 }

// The effects that fill a part. One that fails is given back to the machine.
type (
	// Fill has the bytes at hand.
	Fill struct {
		machine.IsEffect
		Part Part
		Data []byte
	}
	// ReadCopy is followed by CopyFailed, if anything.
	ReadCopy struct {
		machine.IsEffect
		Part Part
		Copy Copy
		Size int64
	}
	// CopyFailed says whether the copy is no longer what materialize wrote.
	CopyFailed struct {
		messages.OnCleanupLane
		Attempt ReadCopy
		Changed bool
	}
)

func (s *Machine) read(r *Read) {
	r.promise = s.live(r.File.Promise)
	if r.promise == nil {
		s.Fail(r.Request, errDestroyed)
		return
	}
	r.size = r.promise.tree.Node(r.File.Place).Size
	r.Buffer = r.Buffer[:max(0, min(int64(r.Request.Size), r.size-int64(r.Request.Offset)))]
	r.missing.Store(int64(len(r.Buffer)))
	whole := Part{r, int64(r.Request.Offset), r.Buffer}
	if c, copied := r.promise.copies[r.File.Place]; len(r.Buffer) == 0 {
		s.Answer(r.Request, messages.Data(nil))
	} else if copied {
		s.Emit(ReadCopy{Part: whole, Copy: c, Size: r.size})
	} else {
		s.gather(whole)
	}
}

func (s *Machine) copyFailed(m *CopyFailed) {
	if r := m.Attempt.Part.Read; m.Changed && r.promise.copies[r.File.Place] == m.Attempt.Copy {
		s.forgetCopy(r.promise, r.File.Place)
	}
	s.gather(m.Attempt.Part)
}

func (s *Machine) gather(whole Part) {
	switch r := whole.Read; {
	case s.Cache == nil:
		s.await(&fetch{promise: r.promise, place: r.File.Place, offset: whole.Offset, length: len(whole.Into)}, whole)
	case !s.cacheLoaded:
		s.beforeCache = append(s.beforeCache, whole)
	default:
		s.gatherChunks(whole)
	}
}
