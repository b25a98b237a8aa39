package promises

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// maxPromises and maxStored bound what providers can make a mount hold.
	maxPromises = 1024
	maxStored   = 256 << 20
	// remembered is how many destroyed promises stay in the status.
	remembered = 16
)

// File is a place in a promise's tree. Promises are numbered from one.
type File struct {
	Promise uint64
	Place   uint32
}

// Record is what the ledger keeps of a promise, beside its tree and its copies.
type Record struct {
	promisewire.Summary
	Number uint64
	// TreeSize is zero once the promise is destroyed.
	TreeSize int
	// treeID is the provider's name for it, and group the cache's. No later mount has that group.
	treeID, group       uint64
	source, providerKey string
	// endOfLife and goneSince are zero while they do not apply.
	created, endOfLife, goneSince time.Time
}

// Name returns that of the promise's directory.
func (r Record) Name() string { return promisewire.NamePrefix + strconv.FormatUint(r.Number, 10) }

type promise struct {
	Record
	tree        promisewire.Tree
	from        *provider
	copies      map[uint32]Copy
	copiedBytes int64
	// streams follows the readers of some files, for prefetching.
	streams map[uint32]stream
}

type (
	expiryDue struct{ messages.OnCleanupLane }
	// nameDropped has the answer to a Destroy.
	nameDropped struct {
		messages.OnCleanupLane
		answer SendFrame
	}
)

func (p *promise) destroyed() bool { return p.TreeSize == 0 }

func (p *promise) state(cached int64) observability.PromiseState {
	switch {
	case p.destroyed():
		return observability.Destroyed
	case p.Filled > 0 && len(p.copies) == p.Filled:
		return observability.Materialized
	case p.goneSince.IsZero():
		return observability.Available
	case p.Bytes > 0 && cached == p.Bytes:
		return observability.Cached
	}
	return observability.ProviderGone
}

// due returns when the promise expires, or zero.
func (p *promise) due(expiry time.Duration) time.Time {
	if p.destroyed() {
		return time.Time{}
	}
	if end := p.goneSince.Add(expiry); !p.goneSince.IsZero() && (p.endOfLife.IsZero() || end.Before(p.endOfLife)) {
		return end
	}
	return p.endOfLife
}

// find returns the promise with a number, which may be destroyed, or nil.
func (s *Machine) find(number uint64) *promise {
	if i, found := slices.BinarySearchFunc(s.promises, number, func(p *promise, number uint64) int { return cmp.Compare(p.Number, number) }); found {
		return s.promises[i]
	}
	return nil
}

func (s *Machine) live(number uint64) *promise {
	if p := s.find(number); p != nil && !p.destroyed() {
		return p
	}
	return nil
}

// Tree returns that of a promise, or nil if there is none.
func (s *Machine) Tree(number uint64) promisewire.Tree {
	if p := s.live(number); p != nil {
		return p.tree
	}
	return nil
}

// Live yields the promises that are not destroyed, in order.
func (s *Machine) Live(yield func(Record) bool) {
	for _, p := range s.promises {
		if !p.destroyed() && !yield(p.Record) {
			return
		}
	}
}

// LastCommit returns when the newest promise was made.
func (s *Machine) LastCommit() time.Time {
	if len(s.promises) == 0 {
		return time.Time{}
	}
	return s.promises[len(s.promises)-1].created
}

// Restore takes the promises of before a restart, with the trees and copies of those that are not destroyed.
func (s *Machine) Restore(now time.Time, records []Record, trees map[uint64]promisewire.Tree, copies map[File]Copy) {
	s.now = now
	for _, r := range slices.SortedFunc(slices.Values(records), func(a, b Record) int { return cmp.Compare(a.Number, b.Number) }) {
		p := &promise{Record: r, tree: trees[r.Number], from: s.provider(r.providerKey)}
		s.promises, s.stored = append(s.promises, p), s.stored+p.TreeSize
		if p.destroyed() {
			s.Emit(DropName{Name: p.Name()}) // the crash may have come before the kernel was told
		} else if p.goneSince.IsZero() {
			s.expect(p.from)
		}
	}
	for file, c := range copies {
		s.addCopy(s.live(file.Promise), file.Place, c)
	}
	s.trim()
	s.expire()
}

// lastNumber is that of the newest promise, which trim leaves.
func (s *Machine) lastNumber() uint64 {
	if len(s.promises) == 0 {
		return 0
	}
	return s.promises[len(s.promises)-1].Number
}

func (s *Machine) commit(from *provider, m *promisewire.Built) (number uint64, err error) {
	live := 0
	for r := range s.Live {
		if r.providerKey == from.key && r.treeID == m.ID {
			return r.Number, nil // its answer was lost
		}
		live++
	}
	switch {
	case !s.Ready():
		return 0, promisewire.ErrNotReady
	case m.Err != nil:
		return 0, m.Err
	case m.Lifetime < 0:
		return 0, fmt.Errorf("%w: its lifetime is negative", promisewire.ErrInvalid)
	case live >= maxPromises || s.stored+len(m.Tree) > maxStored:
		return 0, fmt.Errorf("%w: it holds %d, and 256 MiB of their trees, at most", promisewire.ErrLimit, maxPromises)
	}
	p := &promise{tree: m.Tree, from: from, Record: Record{
		Summary: m.Summary, Number: s.lastNumber() + 1, TreeSize: len(m.Tree),
		treeID: m.ID, group: rand.Uint64(), source: m.Source, providerKey: from.key, created: s.now,
	}}
	if m.Lifetime > 0 {
		p.endOfLife = s.now.Add(min(time.Duration(m.Lifetime), 100*365*24*time.Hour))
	}
	s.promises, s.stored, s.listChanged = append(s.promises, p), s.stored+p.TreeSize, true
	s.Emit(Save{Record: p.Record, Tree: p.tree})
	s.Emit(Note{Record: p.Record, Text: "promised"})
	s.expire()
	return p.Number, nil
}

func (s *Machine) destroy(p *promise, then messages.Message) {
	for place := range p.copies {
		s.forgetCopy(p, place)
	}
	s.stored, s.listChanged = s.stored-p.TreeSize, true
	p.TreeSize, p.tree, p.streams = 0, nil, nil
	s.Emit(Save{Record: p.Record})
	s.cancelFetches(p.from, func(f *fetch) bool { return f.promise == p }, errDestroyed)
	s.sendTo(p.from, &promisewire.Destroyed{Tree: p.treeID})
	s.dropChunks(p.group)
	s.Emit(Note{Record: p.Record, Text: "destroyed"})
	s.Emit(DropName{Name: p.Name(), Then: then})
	s.trim()
}

// trim forgets the oldest of the destroyed promises, and the providers that have nothing left.
func (s *Machine) trim() {
	kept, needed := 0, map[*provider]bool{}
	for i, p := range slices.Backward(s.promises) {
		if !p.destroyed() {
			needed[p.from] = true
		} else {
			kept++
			if kept > remembered {
				s.Emit(Save{Record: p.Record, Forgotten: true})
				s.promises = slices.Delete(s.promises, i, i+1)
			}
		}
	}
	maps.DeleteFunc(s.providers, func(_ string, from *provider) bool { return from.conn == nil && !needed[from] })
}

// expire destroys the promises that are due, and sets the timer for the next.
func (s *Machine) expire() {
	var next time.Time
	for _, p := range slices.Clone(s.promises) {
		switch due := p.due(s.Expiry); {
		case due.IsZero():
		case !due.After(s.now):
			s.destroy(p, nil)
		case next.IsZero() || due.Before(next):
			next = due
		}
	}
	if !next.IsZero() && (s.expiryAt.IsZero() || next.Before(s.expiryAt)) {
		s.expiryAt = next
		s.After(next.Sub(s.now), &expiryDue{})
	}
}
