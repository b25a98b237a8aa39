package connection

import (
	"context"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	pollEvery      = 100 * time.Millisecond
	retryFeedEvery = time.Second

	errMissedChange messages.Error = "the change feed has not brought a change"
)

// polling stands in for a feed that is broken while the store answers: whenever
// the head has moved, the audit actor compares the caches with the store.
type polling struct {
	// triedAt is when the feed was last started, and triedFor the head then.
	triedAt  time.Time
	triedFor fabric.Seq
	failed   bool
}

type (
	// pollDue is a timer's message, and headPolled a worker's result.
	pollDue struct {
		messages.OnCleanupLane
		feed    *feed
		polling *polling
	}
	headPolled struct {
		*pollDue
		head fabric.Seq
		err  error
	}
)

// feedFailed has a probe say whether more than the feed is broken.
func (a *Actor) feedFailed(f *feed, cause error) {
	if f.polling == nil {
		f.polling = &polling{triedAt: time.Now()}
		a.Recorder.Event("feed.broken", attribute.String("cause", cause.Error()))
		a.publishRealtime()
		a.poll(&pollDue{feed: f, polling: f.polling})
		if f.online() {
			f.machine.Trouble(cause, true)
		}
	}
	f.failed = true
}

func (a *Actor) poll(due *pollDue) {
	a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
		head, err := due.feed.backend.Head(ctx)
		return &headPolled{due, head, err}
	})
}

func (a *Actor) headPolled(m *headPolled) {
	f := m.feed
	switch due := time.Since(m.polling.triedAt) >= retryFeedEvery; {
	case f.polling != m.polling:
		return
	case m.err != nil && f.online():
		f.machine.Trouble(m.err, true)
	case m.err != nil:
	case !f.failed && f.position >= f.triedFor && (due || f.position == m.head && time.Since(f.triedAt) >= pollEvery):
		f.polling = nil
		a.Recorder.Event("feed.restored")
		a.publishRealtime()
		return
	case due:
		a.retryFeed(f, m.head)
	}
	if m.err == nil && m.head > f.reached() {
		a.Send(messages.Audit, &messages.Poll{Shard: f.shard, Position: m.head})
	}
	a.After(pollEvery, m.pollDue)
}

func (a *Actor) retryFeed(f *feed, head fabric.Seq) {
	if f.polling != nil {
		*f.polling = polling{triedAt: time.Now(), triedFor: head}
	}
	a.startFeed(f)
}

func (a *Actor) publishRealtime() {
	realtime := !slices.ContainsFunc(a.feeds, func(f *feed) bool { return f.polling != nil || !f.online() })
	a.Recorder.Update(func(s *observability.Status) { s.Fleet.Realtime = realtime })
}
