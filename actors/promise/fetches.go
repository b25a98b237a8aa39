package promise

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// window is how many fetches one provider has under way. The rest wait in its own queue.
	window = 32
	// fetchLimit is how long a chunk is waited for. It is longer than a read's
	// deadline, so that a slow source still fills the cache.
	fetchLimit = time.Minute

	errProviderGone messages.Error = "the provider is gone"
)

// fetch is one range that a provider is asked for.
type fetch struct {
	file   node
	offset int64
	length int
	// key is set if the range is a chunk for the cache.
	key     *chunkcache.Key
	waiters []part

	queued bool
	// id is the request's, once it is sent.
	id    uint64
	limit *time.Timer
	data  []byte
}

// await has a part filled from a fetch, which it starts if that is new.
func (a *Actor) await(f *fetch, p part) {
	if f.data != nil {
		f.fill(p)
		return
	}
	if !p.read.OnReply(func(err error) {
		if err != nil {
			a.links.Resume(func() { a.desert(f) })
		}
	}) {
		return
	}
	if f.waiters = append(f.waiters, p); !f.queued {
		a.enqueue(f)
	}
}

func (f *fetch) fill(p part) {
	copy(p.into, f.data[p.offset-f.offset:])
	p.filled()
}

func (a *Actor) enqueue(f *fetch) {
	from := f.file.promise.from
	switch {
	case f.file.promise.destroyed():
		a.fail(f, errDestroyed)
	case from.session == nil && from.expected == nil:
		a.fail(f, errProviderGone)
	default:
		if f.queued = true; f.key != nil {
			a.chunks[*f.key] = f
		}
		from.queue = append(from.queue, f)
		a.dispatch(from)
	}
}

func (a *Actor) dispatch(from *provider) {
	for from.session != nil && from.busy < window && len(from.queue) > 0 {
		f := from.queue[0]
		from.queue[0], from.queue = nil, from.queue[1:]
		a.lastFetch++
		a.status.Fetches++
		f.id, from.busy = a.lastFetch, from.busy+1
		from.sent[f.id] = f
		if f.key != nil {
			f.limit = a.after(fetchLimit, func() { a.abandon(from, f.is, messages.ErrTimeout) })
		}
		p := f.file.promise
		from.session.send(&promisewire.Fetch{ID: f.id, Tree: p.treeID, Path: p.tree.Path(f.file.place), Offset: f.offset, Length: int64(f.length)})
	}
}

func (f *fetch) is(other *fetch) bool { return f == other }

// desert gives up a fetch whose readers have all left, unless the cache will get it.
func (a *Actor) desert(f *fetch) {
	f.waiters = slices.DeleteFunc(f.waiters, func(p part) bool { return p.read.Decided() })
	if len(f.waiters) == 0 && (f.key == nil || f.id == 0) {
		a.abandon(f.file.promise.from, f.is, messages.ErrTimeout)
	}
}

// abandon fails those of a provider's fetches that match and have no answer yet.
func (a *Actor) abandon(from *provider, match func(*fetch) bool, cause error) {
	from.queue = slices.DeleteFunc(from.queue, func(f *fetch) bool {
		if match(f) {
			a.fail(f, cause)
		}
		return match(f)
	})
	var sent []*fetch
	for id, f := range from.sent {
		if match(f) {
			delete(from.sent, id)
			sent = append(sent, f)
		}
	}
	for _, f := range sent {
		if from.session != nil {
			from.session.send(&promisewire.Cancel{ID: f.id})
		}
		a.fail(f, cause)
	}
}

// answered takes nothing but exactly the bytes that were asked for.
func (a *Actor) answered(from *provider, m *promisewire.Data) {
	f := from.sent[m.ID]
	delete(from.sent, m.ID)
	switch {
	case f == nil: // it was cancelled
	case m.Failure != "":
		a.fail(f, errors.New(m.Failure))
	case len(m.Bytes) != f.length:
		a.fail(f, fmt.Errorf("the provider sent %d bytes for a range of %d", len(m.Bytes), f.length))
	default:
		a.status.FetchedBytes += uint64(f.length)
		f.data = m.Bytes
		if f.key != nil {
			a.save(f)
		}
		a.publish() // a reader that looks at .status next must see this
		for _, p := range f.waiters {
			f.fill(p)
		}
		if f.waiters = nil; f.key == nil {
			a.retire(f)
		}
	}
}

func (a *Actor) fail(f *fetch, cause error) {
	if !f.file.promise.destroyed() {
		a.status.FetchErrors++
		a.status.LastError = fmt.Sprintf("%s: %v", f.file.path(), cause)
		a.publish()
	}
	for _, p := range f.waiters {
		p.read.Fail(cause)
	}
	f.waiters = nil
	a.retire(f)
}

func (a *Actor) retire(f *fetch) {
	if f.key != nil && a.chunks[*f.key] == f {
		delete(a.chunks, *f.key)
	}
	if f.limit != nil {
		f.limit.Stop()
	}
	if from := f.file.promise.from; f.id != 0 {
		from.busy--
		a.dispatch(from)
	}
}
