package observability

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// allVolumes stands for the mount in what a node's volumes count together.
const allVolumes = "volumes"

type instruments struct {
	mount        attribute.KeyValue
	duration     metric.Float64Histogram
	outcomes     metric.Int64Counter
	registration metric.Registration
	labels       sync.Map // requestLabels to metric.MeasurementOption
}

type requestLabels struct {
	op    messages.Op
	errno syscall.Errno
}

// statusMetric is a figure of the status that is also a metric.
type statusMetric struct {
	name, unit, description string
	counts                  bool // only ever rises
	observe                 func(s *Status, report func(value int, labels ...attribute.KeyValue))
}

type reporter = func(int, ...attribute.KeyValue)

func statusMetrics() []statusMetric {
	one := func(value func(*Status) int) func(*Status, reporter) {
		return func(s *Status, report reporter) { report(value(s)) }
	}
	perActor := func(value func(ActorStatus) int) func(*Status, reporter) {
		return func(s *Status, report reporter) {
			for _, a := range s.Actors {
				report(value(a), attribute.String("actor", a.Name))
			}
		}
	}
	perQuota := func(value func(fabric.Quota) int64) func(*Status, reporter) {
		return func(s *Status, report reporter) {
			for _, q := range s.Quotas {
				report(int(max(value(q), 0)), attribute.String("space", q.Space), attribute.String("layer", q.Layer))
			}
		}
	}
	return []statusMetric{
		{"fabricfs.requests.in_flight", "{request}", "Requests not answered yet.", false,
			one(func(s *Status) int { return int(s.Requests.InFlight) })},
		{"fabricfs.mutations.queued", "{mutation}", "Mutations that wait for their turn.", false,
			one(func(s *Status) int { return s.Mutations.Queued })},
		{"fabricfs.mutations.unsettled", "{mutation}", "Unknown outcomes that no receipt has settled.", false, one(unsettled)},
		{"fabricfs.mailbox.depth", "{message}", "Messages in a mailbox, and requests that wait in its actor.", false,
			perActor(func(a ActorStatus) int { return a.Queued + a.Waiting })},
		{"fabricfs.mailbox.capacity", "{message}", "Size of a mailbox.", false,
			perActor(func(a ActorStatus) int { return a.Capacity })},
		{"fabricfs.actor.restarts", "{restart}", "Restarts of an actor.", true,
			perActor(func(a ActorStatus) int { return a.Restarts })},
		{"fabricfs.process.restarts", "{restart}", "Replacements of the serving process.", true,
			one(func(s *Status) int { return s.Process.Restarts })},
		{"fabricfs.audit.drift", "{repair}", "Cells, lists and files that were found to differ from the store.", true,
			one(func(s *Status) int { return int(s.Audit.Drift) })},
		{"fabricfs.fleet.leader", "{gateway}", "One while this gateway leads its fleet.", false,
			one(func(s *Status) int { return oneIf(s.Fleet.Role == Leader) })},
		{"fabricfs.fleet.realtime", "{gateway}", "One while this gateway follows the feed, and zero while it polls.", false,
			one(func(s *Status) int { return oneIf(s.Fleet.Realtime) })},
		{"fabricfs.promises.fetched", "By", "Bytes that providers have sent.", true,
			one(func(s *Status) int { return int(s.Promises.FetchedBytes) })},
		{"fabricfs.promises.fetch_errors", "{fetch}", "Fetches from providers that failed.", true,
			one(func(s *Status) int { return int(s.Promises.FetchErrors) })},
		{"fabricfs.promises.cache.size", "By", "Disk space of the cache of promised files.", false,
			one(func(s *Status) int { return int(s.Promises.Cache.Bytes) })},
		{"fabricfs.cache.size", "By", "Estimated memory of the cached cells.", false,
			one(func(s *Status) int { return s.Memory.CacheBytes })},
		{"fabricfs.buffers.size", "By", "Memory of the write buffers.", false,
			one(func(s *Status) int { return s.Memory.BufferBytes })},
		{"fabricfs.quota.used", "By", "Bytes that count against a quota.", false,
			perQuota(func(q fabric.Quota) int64 { return q.Used.Bytes })},
		{"fabricfs.quota.limit", "By", "A quota's limit of bytes, or zero for none.", false,
			perQuota(func(q fabric.Quota) int64 { return q.Limit.Bytes })},
		{"fabricfs.quota.inodes.used", "{inode}", "Files and pieces that count against a quota.", false,
			perQuota(func(q fabric.Quota) int64 { return q.Used.Inodes })},
		{"fabricfs.quota.inodes.limit", "{inode}", "A quota's limit of files and pieces, or zero for none.", false,
			perQuota(func(q fabric.Quota) int64 { return q.Limit.Inodes })},
		{"fabricfs.connection.state", "{state}", "One for the state of the connection, zero for the others.", false,
			func(s *Status, report reporter) {
				for _, state := range []messages.ConnectionState{messages.Online, messages.Suspect, messages.Reconnecting, messages.Reconciling} {
					value := 0
					if s.Connection.State == string(state) {
						value = 1
					}
					report(value, attribute.String("state", string(state)))
				}
			}},
	}
}

func unsettled(s *Status) (count int) {
	for _, u := range s.Unknown {
		if u.Settled == Pending {
			count++
		}
	}
	return count
}

func newInstruments(meter metric.Meter, cfg Config, status func() Status) (*instruments, error) {
	mount := attribute.String("mount", cfg.Mount)
	m := &instruments{mount: mount}
	all := statusMetrics()
	if cfg.IsVolume {
		m.mount = attribute.String("mount", allVolumes)
	} else {
		all = append(all, chunkMetrics()...)
	}
	var errs [3]error
	m.duration, errs[0] = meter.Float64Histogram("fabricfs.request.duration", metric.WithUnit("s"),
		metric.WithDescription("Time from a request's arrival to its reply."),
		metric.WithExplicitBucketBoundaries(1e-5, 5e-5, 2.5e-4, 1e-3, 2.5e-3, 0.01, 0.05, 0.25, 1, 2.5, 10, 30, 60))
	m.outcomes, errs[1] = meter.Int64Counter("fabricfs.mutations", metric.WithUnit("{mutation}"),
		metric.WithDescription("Mutations by outcome."))
	m.registration, errs[2] = observe(meter, mount, all, status)
	// A series that starts at zero lets a rate see the first of its kind.
	for _, outcome := range []messages.Stage{messages.Succeeded, messages.FailedKnown, messages.TimedOutUnknown, messages.DisconnectedReadOnly} {
		m.addOutcome(outcome, 0)
	}
	return m, errors.Join(errs[:]...)
}

func observe(meter metric.Meter, mount attribute.KeyValue, all []statusMetric, status func() Status) (metric.Registration, error) {
	errs := make([]error, len(all))
	gauges, observed := make([]metric.Int64Observable, len(all)), make([]metric.Observable, len(all))
	for i, r := range all {
		unit, description := metric.WithUnit(r.unit), metric.WithDescription(r.description)
		if r.counts {
			gauges[i], errs[i] = meter.Int64ObservableCounter(r.name, unit, description)
		} else {
			gauges[i], errs[i] = meter.Int64ObservableGauge(r.name, unit, description)
		}
		observed[i] = gauges[i]
	}
	registration, err := meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		s := status()
		for i, r := range all {
			r.observe(&s, func(value int, labels ...attribute.KeyValue) {
				o.ObserveInt64(gauges[i], int64(value), metric.WithAttributes(append(labels, mount)...))
			})
		}
		return nil
	}, observed...)
	return registration, errors.Join(append(errs, err)...)
}

func (m *instruments) replied(s *messages.Slot, errno syscall.Errno, took time.Duration) {
	key := requestLabels{s.Op, errno}
	cached, _ := m.labels.Load(key)
	labels, ok := cached.(metric.MeasurementOption)
	if !ok {
		name := "OK"
		if errno != 0 {
			name = unix.ErrnoName(errno)
		}
		labels = metric.WithAttributeSet(attribute.NewSet(m.mount, attribute.String("op", s.Op.String()), attribute.String("errno", name)))
		m.labels.Store(key, labels)
	}
	ctx := context.Background()
	if s.Span != nil {
		ctx = trace.ContextWithSpan(ctx, s.Span) // for exemplars
	}
	m.duration.Record(ctx, took.Seconds(), labels)
}

func (m *instruments) addOutcome(outcome messages.Stage, n int64) {
	m.outcomes.Add(context.Background(), n, metric.WithAttributes(m.mount, attribute.String("outcome", string(outcome))))
}

func (r *Recorder) countOutcome(outcome messages.Stage) {
	if r.metrics != nil {
		r.metrics.addOutcome(outcome, 1)
	}
}

func oneIf(holds bool) int {
	if holds {
		return 1
	}
	return 0
}
