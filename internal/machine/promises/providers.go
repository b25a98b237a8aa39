package promises

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// reconnectGrace is how long reads wait for a provider after a restart.
const reconnectGrace = 1500 * time.Millisecond

// provider outlasts its connections for as long as it has a promise.
type provider struct {
	key  string
	conn *promisewire.Conn
	// expected is set while it is given time to connect again.
	expected bool
	// job is set if it only copies files.
	job *promisewire.Progress

	queue []*fetch
	sent  map[uint64]*fetch
	// busy counts the fetches that are sent, or are being cached.
	busy int
}

type (
	// Received is a provider's frame.
	Received struct {
		messages.OnCleanupLane
		Conn  *promisewire.Conn
		Frame promisewire.Frame
	}
	// Disconnected says that no more will come.
	Disconnected struct {
		messages.OnCleanupLane
		Conn *promisewire.Conn
	}
	graceOver struct {
		messages.OnCleanupLane
		provider *provider
	}
)

func (s *Machine) provider(key string) *provider {
	if s.providers[key] == nil {
		s.providers[key] = &provider{key: key, sent: map[uint64]*fetch{}}
	}
	return s.providers[key]
}

func (s *Machine) expect(from *provider) {
	if !from.expected {
		from.expected = true
		s.After(reconnectGrace, &graceOver{provider: from})
	}
}

func (s *Machine) sendTo(to *provider, frame promisewire.Frame) {
	if to.conn != nil {
		s.Emit(SendFrame{Conn: to.conn, Frame: frame})
	}
}

func (s *Machine) receive(r *Received) {
	from := s.byConn[r.Conn]
	if hello, greets := r.Frame.(*promisewire.Hello); greets && from == nil {
		s.welcome(r.Conn, hello)
		return
	} else if from == nil {
		s.disconnect(r.Conn)
		return
	}
	switch m := r.Frame.(type) {
	case *promisewire.Data:
		s.fetched(from, m)
	case *promisewire.Built:
		number, err := s.commit(from, m)
		s.sendTo(from, promisewire.NewResult(m.ID, number, err))
	case *promisewire.Progress:
		from.job, s.listChanged = m, true
	case *promisewire.Keep:
		s.sendTo(from, promisewire.NewResult(m.ID, 0, s.keep(m)))
	case *promisewire.Destroy:
		switch p, done := s.find(m.Promise), promisewire.NewResult(m.ID, 0, nil); {
		case p == nil:
			s.sendTo(from, promisewire.NewResult(m.ID, 0, promisewire.ErrUnknown))
		case p.destroyed():
			s.sendTo(from, done)
		default:
			s.destroy(p, &nameDropped{answer: SendFrame{Conn: r.Conn, Frame: done}})
		}
	default:
		s.disconnect(r.Conn)
	}
}

func (s *Machine) welcome(conn *promisewire.Conn, m *promisewire.Hello) {
	if m.Version != promisewire.Version {
		s.Emit(SendFrame{Conn: conn, Frame: promisewire.NewResult(0, 0, promisewire.ErrVersion)})
		s.disconnect(conn)
		return
	}
	if earlier := s.provider(m.Key).conn; earlier != nil {
		s.disconnect(earlier)
	}
	from, reply := s.provider(m.Key), &promisewire.Welcome{}
	from.conn, from.expected, s.byConn[conn], s.listChanged = conn, false, from, true
	for _, p := range s.promises {
		if p.from == from && !p.destroyed() {
			p.goneSince, reply.Trees = time.Time{}, append(reply.Trees, p.treeID)
			s.Emit(Save{Record: p.Record})
		}
	}
	s.sendTo(from, reply)
	s.dispatch(from)
}

func (s *Machine) disconnect(conn *promisewire.Conn) {
	s.Emit(SendFrame{Conn: conn})
	if from := s.byConn[conn]; from != nil {
		delete(s.byConn, conn)
		s.lose(from)
	}
}

func (s *Machine) lose(from *provider) {
	from.conn, from.expected, s.listChanged = nil, false, true
	for _, p := range s.promises {
		if p.from == from && !p.destroyed() && p.goneSince.IsZero() {
			p.goneSince = s.now
			s.Emit(Save{Record: p.Record})
			s.Emit(Note{Record: p.Record, Text: "its provider is gone"})
		}
	}
	s.cancelFetches(from, func(*fetch) bool { return true }, errProviderGone)
	s.expire()
	s.trim()
}

// jobs lists those that are running, oldest first.
func (s *Machine) jobs() []observability.PromiseJob {
	jobs := []observability.PromiseJob{}
	for _, from := range s.byConn {
		if j := from.job; j != nil {
			jobs = append(jobs, observability.PromiseJob{
				Source: j.Source, Target: j.Target, PID: int(j.PID), StartedAt: observability.Time{Time: time.Unix(0, j.Started)},
				Entries: j.Entries, TotalEntries: j.TotalEntries, Bytes: j.Bytes, TotalBytes: j.TotalBytes,
			})
		}
	}
	slices.SortFunc(jobs, func(a, b observability.PromiseJob) int { return a.StartedAt.Compare(b.StartedAt.Time) })
	return jobs
}
