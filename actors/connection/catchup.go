package connection

import (
	"context"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// headTimeout is how long the store may take to say how far it is before
	// it is probed. If that fails too, requests are served from the caches.
	headTimeout = 250 * time.Millisecond
	// feedTimeout is how long requests wait for the feed before polling stands in for it.
	feedTimeout = time.Second
)

// waiting is the requests that wait for one feed.
type waiting struct {
	// unchecked came after the check under way began, and share the next.
	unchecked []*messages.CatchUp
	check     *headCheck
	behind    []behind
	timing    bool
	// offline has the locks that wait for the store to come back.
	offline []*messages.CatchUp
}

// headCheck is one question to the store.
type headCheck struct {
	requests []*messages.CatchUp
	cancel   context.CancelFunc
}

// behind is a request that waits for the feed to reach a position.
type behind struct {
	request  *messages.CatchUp
	position fabric.Seq
	since    time.Time
}

type (
	// headChecked is a worker's result.
	headChecked struct {
		messages.OnCleanupLane
		feed  *feed
		check *headCheck
		head  fabric.Seq
		err   error
	}
	// feedOverdue is a timer's.
	feedOverdue struct {
		messages.OnCleanupLane
		feed *feed
	}
)

// shown returns the position up to which the mount shows every change.
func (f *feed) shown() fabric.Seq { return max(f.reached(), f.committed) }

// noteCommitted spares the open after a write the wait for the feed, if nobody else has written.
func (a *Actor) noteCommitted(m *messages.Committed) {
	f := a.feeds[routed.ShardOf(a.Backend, m.Space)]
	if m.First <= f.shown()+1 {
		f.committed = max(f.committed, m.Last)
		a.passShown(f)
	}
}

func (a *Actor) await(m *messages.CatchUp) {
	f := a.feeds[routed.ShardOf(a.Backend, m.Space)]
	store, tells := f.backend.(fabric.Newest)
	if !tells || a.Eventual && !m.Always {
		a.pass(m)
		return
	}
	if !f.online() {
		a.awaitOffline(f, m)
		return
	}
	if head, known := store.NewestAtMost(); known && head <= f.shown() {
		a.pass(m)
		return
	}
	f.unchecked = append(f.unchecked, m)
	a.checkHead(f)
}

// pass keeps the request behind the changes, which are on the cleanup lane.
func (a *Actor) pass(requests ...*messages.CatchUp) {
	for _, m := range requests {
		m.Token().MarkCaughtUp()
		a.Send(m.To, m.Request)
	}
}

func (a *Actor) checkHead(f *feed) {
	store, _ := f.backend.(fabric.Newest)
	if f.check != nil || len(f.unchecked) == 0 {
		return
	}
	cancelled, cancel := context.WithTimeout(context.Background(), a.Slots.Deadlines.Probe)
	f.check, f.unchecked = &headCheck{requests: f.unchecked, cancel: cancel}, nil
	result, space := &headChecked{feed: f, check: f.check}, f.check.requests[0].Space
	a.Go(func(ctx context.Context) messages.Message {
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		defer a.ProbeIfSlow(space, headTimeout).Stop()
		result.head, result.err = store.Newest(cancelled)
		return result
	})
}

func (a *Actor) headChecked(m *headChecked) {
	f := m.feed
	if f.check != m.check {
		return
	}
	if m.err != nil {
		f.machine.Trouble(m.err, false) // which ends their wait
		return
	}
	f.check = nil
	for _, request := range m.check.requests {
		f.behind = append(f.behind, behind{request, m.head, time.Now()})
	}
	a.passShown(f)
	a.checkHead(f)
	a.timeFeed(f)
}

func (a *Actor) passShown(f *feed) {
	f.behind = slices.DeleteFunc(f.behind, func(b behind) bool {
		if b.position <= f.shown() {
			a.pass(b.request)
			return true
		}
		return b.request.Token().Decided()
	})
}

func (a *Actor) timeFeed(f *feed) {
	if f.timing || len(f.behind) == 0 {
		return
	}
	f.timing = true
	a.After(max(feedTimeout-time.Since(f.behind[0].since), pollEvery), &feedOverdue{feed: f})
}

func (a *Actor) feedOverdue(f *feed) {
	f.timing = false
	a.passShown(f)
	if len(f.behind) > 0 && time.Since(f.behind[0].since) >= feedTimeout && f.polling == nil {
		a.feedFailed(f, errMissedChange)
	}
	a.timeFeed(f)
}

// awaitAgain takes a feed's waiting requests through await, after a change of its state.
func (a *Actor) awaitAgain(f *feed) {
	requests := f.offline
	for _, b := range f.behind {
		requests = append(requests, b.request)
	}
	if f.check != nil {
		f.check.cancel()
		requests = append(requests, f.check.requests...)
	}
	requests = append(requests, f.unchecked...)
	f.offline, f.behind, f.check, f.unchecked = nil, nil, nil, nil
	for _, m := range requests {
		a.await(m)
	}
}

// awaitOffline lets an open use the caches. It grants no lock: the holder would
// read an outdated file, and might commit an update of it once the store is back.
func (a *Actor) awaitOffline(f *feed, m *messages.CatchUp) {
	switch lock, locks := m.Request.(*messages.Granted); {
	case !locks:
		a.pass(m)
	case lock.Waits:
		f.offline = append(slices.DeleteFunc(f.offline, func(other *messages.CatchUp) bool { return other.Token().Decided() }), m)
	default:
		lock.Fail(messages.ErrNoLocks)
	}
}
