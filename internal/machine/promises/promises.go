// Package promises is the state behind .promises/: the committed trees, the copies
// that materialize has made, the providers, and the fetches under way.
//
// A provider is connected, expected back after a restart, or gone. A promise
// outlasts it for a while, and is then destroyed.
package promises

import (
	"time"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config sets a Machine up.
type Config struct {
	// Expiry is how long a promise outlasts its provider.
	Expiry time.Duration
	// Ready reports whether the mount answers.
	Ready func() bool
	// Cache is nil for a gateway without one.
	Cache CacheIndex
}

// CacheIndex is what a chunk cache knows without I/O.
type CacheIndex interface {
	Has(key chunkcache.Key) bool
	Stats() (stats chunkcache.Stats, groups map[uint64]int64)
}

// The effects on providers, the ledger and the kernel. Those of reads are in reads.go.
type (
	// SendFrame sends one to a provider or, given none, ends the connection.
	SendFrame struct {
		machine.IsEffect
		Conn  *promisewire.Conn
		Frame promisewire.Frame
	}
	// Save records a promise, with its tree unless that is nil. Forgotten removes the record.
	Save struct {
		machine.IsEffect
		Record    Record
		Tree      promisewire.Tree
		Forgotten bool
	}
	// SaveCopy records a file's copy or, if that has no path, removes the record.
	SaveCopy struct {
		machine.IsEffect
		File File
		Copy Copy
	}
	// DropName has the kernel forget a promise. Then, unless nil, is given to the machine afterwards.
	DropName struct {
		machine.IsEffect
		Name string
		Then messages.Message
	}
	// Note is a line for the log.
	Note struct {
		machine.IsEffect
		Record Record
		Text   string
	}
)

// Machine is the state.
type Machine struct {
	machine.Outbox
	Config

	// promises are in the order of their numbers. The last few that were destroyed are among them.
	promises []*promise
	// stored is the bytes that trees and copies take in the ledger.
	stored int
	// expiryAt is when the timer for the next expiry fires, or zero.
	expiryAt time.Time

	providers map[string]*provider
	byConn    map[*promisewire.Conn]*provider

	// chunks holds the fetches for the cache, until they are on disk.
	chunks    map[chunkcache.Key]*fetch
	lastFetch uint64
	// beforeCache holds the reads that wait until the cache has been listed.
	cacheLoaded bool
	beforeCache []Part

	status observability.Promises
	// listChanged says that status.List is out of date.
	listChanged bool
	// now is the time of the present step.
	now time.Time
}

// New returns a Machine with no promises, whose counts go on from a status.
func New(cfg Config, status observability.Promises) *Machine {
	status.Cache.Writing = 0
	return &Machine{
		Config: cfg, status: status, listChanged: true,
		providers: map[string]*provider{}, byConn: map[*promisewire.Conn]*provider{}, chunks: map[chunkcache.Key]*fetch{},
	}
}

// Step takes one event.
func (s *Machine) Step(now time.Time, event messages.Message) {
	s.now = now
	switch m := event.(type) {
	case *Received:
		s.receive(m)
	case *Disconnected:
		s.disconnect(m.Conn)
	case *graceOver:
		if m.provider.expected {
			s.lose(m.provider)
		}
	case *nameDropped:
		s.Emit(m.answer)
	case *expiryDue:
		s.expiryAt = time.Time{}
		s.expire()
	case *Read:
		s.read(m)
	case *CopyFailed:
		s.copyFailed(m)
	case *CacheLoaded:
		s.adoptCache()
	case *ChunkFailed:
		s.listChanged = true
		s.fromFetch(m.Part)
	case *ChunkStored:
		s.chunkStored(m)
	case *ChunksDropped:
		s.listChanged = true
	case *ReaderLeft:
		s.readerLeft(m.fetch)
	case *fetchOverdue:
		s.cancelFetches(m.provider, func(f *fetch) bool { return f.id == m.id }, messages.ErrTimeout)
	}
}

// Status returns what .status shows.
func (s *Machine) Status() observability.Promises {
	if !s.listChanged {
		return s.status
	}
	var cached map[uint64]int64
	if c := &s.status.Cache; s.Cache != nil {
		var stats chunkcache.Stats
		stats, cached = s.Cache.Stats()
		c.Bytes, c.Chunks, c.Evicted, c.Corrupt, c.WriteErrors = stats.Bytes, stats.Chunks, stats.Evicted, stats.Corrupt, stats.WriteErrors
	}
	s.status.Jobs = s.jobs()
	s.listChanged, s.status.Providers, s.status.List = false, len(s.byConn)-len(s.status.Jobs), make([]observability.Promise, len(s.promises))
	for i, p := range s.promises {
		s.status.List[i] = observability.Promise{
			Name: p.Name(), State: p.state(cached[p.group]), Source: p.source, Entries: p.Entries, Bytes: p.Bytes,
			CachedBytes: cached[p.group], MaterializedBytes: p.copiedBytes, CreatedAt: observability.Time{Time: p.created},
		}
		if due := p.due(s.Expiry); !due.IsZero() {
			s.status.List[i].ExpiresAt = &observability.Time{Time: due}
		}
	}
	return s.status
}
