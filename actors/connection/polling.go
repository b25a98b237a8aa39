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
)

// polling stands in for a feed that is broken while the store answers: whenever
// the head has moved, the audit actor compares the caches with the store.
type polling struct {
	// triedAt is when the feed was last started, and triedFor the head then.
	triedAt  time.Time
	triedFor fabric.Seq
	failed   bool
}

// looked is a worker's result.
type looked struct {
	messages.OnCleanupLane
	feed    *feed
	polling *polling
	head    fabric.Seq
	err     error
}

// feedFailed has a probe say whether more than the feed is broken.
func (a *Actor) feedFailed(f *feed, cause error) {
	if f.polling == nil {
		f.polling = &polling{triedAt: time.Now()}
		a.Recorder.Event("feed.broken", attribute.String("cause", cause.Error()))
		a.publishRealtime()
		a.poll(f, 0)
		if a.state == messages.Online {
			a.trouble(&messages.Trouble{Err: cause, Doubtful: true})
		}
	}
	f.failed = true
}

func (a *Actor) poll(f *feed, delay time.Duration) {
	result := &looked{feed: f, polling: f.polling}
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, a.Probe)
		defer cancel()
		result.head, result.err = f.backend.Head(ctx)
		return result
	})
}

func (a *Actor) looked(m *looked) {
	f := m.feed
	switch due := time.Since(m.polling.triedAt) >= retryFeedEvery; {
	case f.polling != m.polling:
		return
	case m.err != nil && a.state == messages.Online:
		a.trouble(&messages.Trouble{Err: m.err, Doubtful: true})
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
		a.links.Send(messages.Audit, &messages.Poll{Shard: f.shard, Position: m.head})
	}
	a.poll(f, pollEvery)
}

func (a *Actor) retryFeed(f *feed, head fabric.Seq) {
	if f.polling != nil {
		*f.polling = polling{triedAt: time.Now(), triedFor: head}
	}
	a.startFeed(f)
}

func (a *Actor) publishRealtime() {
	realtime := a.state == messages.Online && !slices.ContainsFunc(a.feeds, func(f *feed) bool { return f.polling != nil })
	a.Recorder.Update(func(s *observability.Status) { s.Fleet.Realtime = realtime })
}
