// Package observability holds a gateway's diagnostics: its log, its traces and
// metrics, and the .status and .errors documents. Each gateway has a Recorder
// of its own; nothing here is global.
package observability

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

// Config sets a Recorder up. A nil provider turns its signal off.
type Config struct {
	Log       zerolog.Logger
	Tracing   trace.TracerProvider
	Metrics   metric.MeterProvider
	Deadlines messages.Deadlines
	// Failures keeps .errors across a restart of the process.
	Failures *ledger.Section
	// Mount tells gateways apart that share the providers.
	Mount string
	// IsVolume has its requests counted together with other volumes'. A series never ends, and volumes come and go.
	IsVolume bool
	// Realtime, if set, reports whether the store is notified of commits. It must not block.
	Realtime func() bool
	// Server, if set, describes a Common Fabric server. It must not block either.
	Server func() *Server
	// Chunks, if set, describes the use of object storage, and must not block either.
	Chunks func() []fabric.ChunkTraffic
}

// Recorder takes reports from the actors and the request slots. It depends on
// no actor, so it can describe a gateway in which everything hangs.
type Recorder struct {
	Log zerolog.Logger

	// limited is for failed requests, which a workload can cause without end.
	limited  zerolog.Logger
	tracer   trace.Tracer
	metrics  *instruments
	cached   time.Duration
	realtime func() bool
	server   func() *Server
	chunks   func() []fabric.ChunkTraffic

	opened, completed, slow atomic.Uint64
	lastUnique              atomic.Uint64

	mu       sync.Mutex // guards the rest
	status   Status
	failures failureLog
	users    map[uint32]*userResults
	// sourceLogs is the error.log of the pieces that failed last, oldest first.
	sourceLogs []sourceLog
	actors     func() []ActorStatus
}

var _ messages.Observer = (*Recorder)(nil)

// New returns a Recorder. Close it.
func New(cfg Config) (*Recorder, error) {
	d := cfg.Deadlines
	r := &Recorder{Log: cfg.Log, cached: d.Cached, realtime: cfg.Realtime, server: cfg.Server, chunks: cfg.Chunks, failures: openFailureLog(cfg.Failures)}
	r.limited = cfg.Log.Sample(&zerolog.BurstSampler{Burst: 200, Period: 10 * time.Second})
	r.status = Status{
		Debug:      cfg.Log.GetLevel() <= zerolog.DebugLevel,
		StartedAt:  Now(),
		Spaces:     map[string]SpaceStatus{},
		Connection: ConnectionStatus{State: string(messages.Online)},
		CFC:        CFCStatus{Mode: "disabled", Writeback: WritebackStatus{Records: []WritebackRecord{}}, Diagnostics: []string{}},
		Deadlines: DeadlineStatus{
			CachedMs: d.Cached.Milliseconds(), LookupMs: d.Lookup.Milliseconds(), ReaddirMs: d.Readdir.Milliseconds(),
			CellWriteMs: d.CellWrite.Milliseconds(), HandlerMs: d.Handler.Milliseconds(),
			SourceWriteMs: d.SourceWrite.Milliseconds(), FsyncMs: d.Fsync.Milliseconds(), ProbeMs: d.Probe.Milliseconds(),
		},
		Unknown: []UnknownOutcome{},
		Process: Process{ChildPID: os.Getpid()},
		Fleet:   Fleet{Role: Leader, Realtime: true, Gateways: []fabric.Gateway{}},
	}
	if cfg.Tracing != nil {
		r.tracer = cfg.Tracing.Tracer(scope)
	}
	var err error
	if cfg.Metrics != nil {
		r.metrics, err = newInstruments(cfg.Metrics.Meter(scope), cfg, r.Status)
	}
	return r, err
}

// Close stops using the ledger.
func (r *Recorder) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures.table = nil
}

// Unregister stops reporting the status to the metrics provider.
func (r *Recorder) Unregister() error {
	if r.metrics == nil {
		return nil
	}
	return r.metrics.registration.Unregister()
}

// Update changes the status. The function must be quick, and must replace what
// a pointer or a slice other than Unknown refers to, not change it.
func (r *Recorder) Update(change func(*Status)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.status)
}

// Traces reports whether requests have spans.
func (r *Recorder) Traces() bool { return r.tracer != nil }

// WatchActors sets the source of the actors section.
func (r *Recorder) WatchActors(actors func() []ActorStatus) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.actors = actors
}

// Status returns a consistent copy of the status.
func (r *Recorder) Status() Status {
	r.mu.Lock()
	s, actors := r.status.clone(), r.actors
	r.mu.Unlock()
	s.Requests.Completed, s.Requests.Slow = r.completed.Load(), r.slow.Load()
	s.Requests.InFlight = r.opened.Load() - s.Requests.Completed
	s.Fleet.Realtime = s.Fleet.Realtime && (r.realtime == nil || r.realtime())
	s.Process.Goroutines = runtime.NumGoroutine()
	if r.server != nil {
		s.CommonFabric = r.server()
	}
	if r.chunks != nil {
		s.Chunks = r.chunks()
	}
	if actors != nil {
		s.Actors = actors()
	}
	return s
}

// StatusText returns the content of .status.
func (r *Recorder) StatusText() string {
	return string(bytes.TrimSpace(encode(r.Status(), "  ")))
}

// RequestProgress returns the kernel's ID of the request answered last, and how many are
// in flight. It takes no lock.
func (r *Recorder) RequestProgress() (lastRequest, inFlight uint64) {
	completed := r.completed.Load()
	return r.lastUnique.Load(), r.opened.Load() - completed
}

// encode is for this package's own types, which always encode.
func encode[Document any](document Document, indent string) []byte {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(document); err != nil {
		panic(err)
	}
	return text.Bytes()
}

// Opened implements messages.Observer.
func (r *Recorder) Opened(s *messages.Slot) {
	r.opened.Add(1)
	if r.tracer != nil {
		r.startSpan(s)
	}
}

// Replied implements messages.Observer. It is the one place where a request's
// outcome is counted, logged and traced.
func (r *Recorder) Replied(s *messages.Slot, err error) {
	took, errno := time.Since(s.Started), messages.Errno(err)
	if took > r.cached && s.Op.Cached() {
		r.slow.Add(1)
	}
	if errno == syscall.ETIMEDOUT && messages.WeightOf(err) != messages.Quiet {
		r.Update(func(status *Status) {
			status.Requests.TimedOut++
			status.Requests.LastTimeoutAt = new(Now())
		})
	}
	if err != nil && messages.WeightOf(err) != messages.Quiet {
		r.NoteSourceError(err)
	}
	if err == nil && s.Op.Mutates() && s.Origin.UID != 0 {
		r.noteUserSuccess(s)
	}
	switch {
	case err != nil && s.Op.Mutates():
		r.mutationFailed(s, err)
	case errno == syscall.EIO || errno == syscall.ETIMEDOUT:
		describe(r.limited.Warn(), s, err).Msg("request failed")
	default:
		describe(r.Log.Trace(), s, err).Dur("took", took).Msg("request")
	}
	if r.metrics != nil {
		r.metrics.replied(s, errno, took)
	}
	if s.Span != nil {
		endSpan(s, err)
	}
	if s.Origin.Unique != 0 {
		r.lastUnique.Store(s.Origin.Unique)
	}
	r.completed.Add(1)
}

func describe(event *zerolog.Event, s *messages.Slot, err error) *zerolog.Event {
	if !event.Enabled() {
		return event
	}
	event = event.Stringer("op", s.Op)
	if path, _ := s.Subject(); path != "" {
		event = event.Str("path", path)
	}
	if s.Span != nil {
		span := s.Span.SpanContext()
		event = event.Stringer("trace_id", span.TraceID()).Stringer("span_id", span.SpanID())
	}
	if err != nil {
		event = event.Str("errno", messages.ErrnoName(err)).Err(err)
	}
	return event
}

// OutcomeOf returns the state that a mutation ends in with this error.
func OutcomeOf(err error) messages.Stage {
	switch {
	case err == nil:
		return messages.Succeeded
	case errors.Is(err, messages.ErrUnknown):
		return messages.TimedOutUnknown
	case errors.Is(err, messages.ErrDisconnected):
		return messages.DisconnectedReadOnly
	}
	return messages.FailedKnown
}
