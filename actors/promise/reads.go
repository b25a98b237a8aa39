package promise

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const errDestroyed messages.Error = "the promise was destroyed"

// read is a request's bytes as they are gathered, by the actor and by workers.
type read struct {
	*messages.Read
	file   node
	buffer []byte
	// missing counts the bytes that are not in the buffer yet.
	missing atomic.Int64
}

// part is the bytes of a read that come from one place.
type part struct {
	read   *read
	offset int64
	into   []byte
}

func (p part) filled() {
	if p.read.missing.Add(-int64(len(p.into))) == 0 {
		p.read.Answer(messages.Data(p.read.buffer))
	}
}

// read tries a materialized copy, the cache and the provider, in that order.
func (a *Actor) read(m *messages.Read) error {
	file, err := a.node(messages.NodeID(m.Handle))
	if err != nil {
		return errDestroyed
	}
	length := min(int64(m.Size), file.Size-int64(m.Offset))
	if length <= 0 {
		m.Answer(messages.Data(nil))
		return nil
	}
	if m.Span != nil {
		m.Describe(file.path())
	}
	// A read changes nothing, so its caller may leave at any time.
	if m.Advance(messages.Queued); len(a.reads) >= a.sweepAt {
		a.sweepAt = 2*len(a.waitingReads()) + 16
	}
	a.reads = append(a.reads, m)
	r := &read{Read: m, file: file, buffer: a.Buffers.Get(int(length))}
	r.missing.Store(length)
	whole, p := part{r, int64(m.Offset), r.buffer}, file.promise

	c := p.copies[file.place]
	if c == nil {
		a.gather(whole)
		return nil
	}
	a.work(func(context.Context) func() {
		err := c.read(file.Size, whole.offset, whole.into)
		if err == nil {
			whole.filled()
			return nil
		}
		return func() {
			if errors.Is(err, errCopyChanged) && p.copies[file.place] == c {
				a.forgetCopy(p, file.place)
			}
			a.gather(whole)
		}
	})
	return nil
}

func (a *Actor) gather(whole part) {
	switch {
	case a.Cache == nil:
		a.await(&fetch{file: whole.read.file, offset: whole.offset, length: len(whole.into)}, whole)
	case a.cacheLoaded:
		a.gatherChunks(whole)
	default:
		a.work(func(context.Context) func() {
			_ = a.Cache.Load() // loadCache reports it
			return func() { a.gatherChunks(whole) }
		})
	}
}

// path is from the root of the mount. The promise must not be destroyed.
func (n node) path() string {
	return layout.PromisesDir.FixedName() + "/" + n.promise.name() + "/" + n.promise.tree.Path(n.place)
}
