package promises

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/machine"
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
	promise *promise
	place   uint32
	offset  int64
	length  int
	// key is set if the range is a chunk for the cache.
	key     *chunkcache.Key
	waiters []Part

	queued bool
	// id is the request's, once it is sent.
	id   uint64
	data []byte
}

type (
	// WatchReader is the effect that gives the machine ReaderLeft if a request fails.
	WatchReader struct {
		machine.IsEffect
		Slot *messages.Slot
		Left *ReaderLeft
	}
	// ReaderLeft says that a fetch has one waiter less.
	ReaderLeft struct {
		messages.OnCleanupLane
		fetch *fetch
	}
	fetchOverdue struct {
		messages.OnCleanupLane
		provider *provider
		id       uint64
	}
)

// await has a part filled from a fetch, which it starts if that is new.
func (s *Machine) await(f *fetch, p Part) {
	if f.data != nil {
		s.fill(p, f)
		return
	}
	f.waiters = append(f.waiters, p)
	s.Emit(WatchReader{Slot: p.Read.Request.Slot, Left: &ReaderLeft{fetch: f}})
	if !f.queued {
		s.enqueue(f)
	}
}

func (s *Machine) fill(p Part, f *fetch) { s.Emit(Fill{Part: p, Data: f.data[p.Offset-f.offset:]}) }

func (s *Machine) enqueue(f *fetch) {
	switch from := f.promise.from; {
	case f.promise.destroyed():
		s.fail(f, errDestroyed)
	case from.conn == nil && !from.expected:
		s.fail(f, errProviderGone)
	default:
		if f.key != nil {
			s.chunks[*f.key] = f
		}
		f.queued, from.queue = true, append(from.queue, f)
		s.dispatch(from)
	}
}

func (s *Machine) dispatch(from *provider) {
	for from.conn != nil && from.busy < window && len(from.queue) > 0 {
		f := from.queue[0]
		from.queue[0], from.queue = nil, from.queue[1:]
		s.lastFetch++
		s.status.Fetches++
		f.id, from.busy = s.lastFetch, from.busy+1
		from.sent[f.id] = f
		if f.key != nil {
			s.After(fetchLimit, &fetchOverdue{provider: from, id: f.id})
		}
		s.sendTo(from, &promisewire.Fetch{ID: f.id, Tree: f.promise.treeID, Path: f.promise.tree.Path(f.place), Offset: f.offset, Length: int64(f.length)})
	}
}

// readerLeft gives up a fetch that nobody waits for, unless the cache will get it.
func (s *Machine) readerLeft(f *fetch) {
	f.waiters = slices.DeleteFunc(f.waiters, func(p Part) bool { return p.Read.Request.Decided() })
	if len(f.waiters) == 0 && (f.key == nil || f.id == 0) {
		s.cancelFetches(f.promise.from, func(other *fetch) bool { return other == f }, messages.ErrTimeout)
	}
}

// cancelFetches fails those of a provider's fetches that match and have no answer yet.
func (s *Machine) cancelFetches(from *provider, match func(*fetch) bool, cause error) {
	from.queue = slices.DeleteFunc(from.queue, func(f *fetch) bool {
		if match(f) {
			s.fail(f, cause)
		}
		return match(f)
	})
	for _, f := range slices.Collect(maps.Values(from.sent)) {
		if match(f) {
			delete(from.sent, f.id)
			s.sendTo(from, &promisewire.Cancel{ID: f.id})
			s.fail(f, cause)
		}
	}
}

// fetched takes nothing but exactly the bytes that were asked for.
func (s *Machine) fetched(from *provider, m *promisewire.Data) {
	f := from.sent[m.ID]
	delete(from.sent, m.ID)
	switch {
	case f == nil: // it was cancelled
	case m.Failure != "":
		s.fail(f, errors.New(m.Failure))
	case len(m.Bytes) != f.length:
		s.fail(f, fmt.Errorf("the provider sent %d bytes for a range of %d", len(m.Bytes), f.length))
	default:
		s.status.FetchedBytes += uint64(f.length)
		f.data = m.Bytes
		for _, p := range f.waiters {
			s.fill(p, f)
		}
		f.waiters = nil
		if f.key != nil {
			s.storeChunk(f)
		} else {
			s.finish(f)
		}
	}
}

func (s *Machine) fail(f *fetch, cause error) {
	if p := f.promise; !p.destroyed() {
		s.status.FetchErrors++
		s.status.LastError = fmt.Sprintf("%s: %v", path.Join(s.status.Dir, p.Name(), p.tree.Path(f.place)), cause)
	}
	for _, p := range f.waiters {
		s.Fail(p.Read.Request, cause)
	}
	f.waiters = nil
	s.finish(f)
}

func (s *Machine) finish(f *fetch) {
	if f.key != nil && s.chunks[*f.key] == f {
		delete(s.chunks, *f.key)
	}
	if from := f.promise.from; f.id != 0 {
		from.busy--
		s.dispatch(from)
	}
}
