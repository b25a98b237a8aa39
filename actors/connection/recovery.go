package connection

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// during returns a step that is taken only if the present attempt is not over by then.
func (a *Actor) during(next func()) messages.Next {
	attempt := a.attempt
	return func() {
		if a.attempt == attempt {
			next()
		}
	}
}

func (a *Actor) trouble(t *messages.Trouble) {
	switch {
	case a.state == messages.Online && t.Doubtful:
		if !a.probing {
			a.probe(0)
			a.after(benefitOfDoubt, func() { a.enter(messages.Suspect, t.Err) })
		}
	case a.state == messages.Online:
		a.enter(messages.Suspect, t.Err)
		a.probe(0)
	case a.state == messages.Reconciling && !t.Doubtful:
		a.retry(t.Err)
	default:
		// A probe is under way. Whoever closed its gate learns the state again.
		a.broadcast()
	}
}

// after runs next once the delay is over, unless the attempt is over first.
func (a *Actor) after(delay time.Duration, next func()) {
	step := a.during(next)
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-time.After(delay):
			return step
		case <-ctx.Done():
			return nil
		}
	})
}

// ask calls the store on a worker. The attempt fails if the call does, or if it
// is not back by the probe's deadline, whether or not it heeds its context.
func (a *Actor) ask(call func(context.Context) error, next func()) {
	a.attempt++
	limit := a.Probe
	a.after(limit, func() { a.retry(fmt.Errorf("the store did not answer within %s", limit)) })
	var err error
	step := a.during(func() {
		if a.attempt++; err != nil {
			a.retry(err)
		} else {
			next()
		}
	})
	a.links.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		err = call(ctx)
		return step
	})
}

func (a *Actor) probe(delay time.Duration) {
	a.probing = true
	if a.attempt++; delay > 0 {
		a.after(delay, func() { a.probe(0) })
		return
	}
	if a.state == messages.Reconnecting {
		a.Recorder.Update(func(s *observability.Status) { s.Connection.ReconnectAttempts++ })
	}
	backend := a.Backend
	resetter, resets := backend.(fabric.Resetter)
	if resets = resets && a.failures >= resetAfter; resets {
		a.failures = 0
		a.Recorder.Event("store.reset")
	}
	a.ask(func(ctx context.Context) error {
		if resets {
			if err := resetter.Reset(ctx); err != nil {
				return err
			}
		}
		return backend.Ping(ctx)
	}, a.reconcile)
}

func (a *Actor) retry(cause error) {
	a.failures++
	a.enter(messages.Reconnecting, cause)
	a.probe(a.backoff.NextBackOff())
}

func (a *Actor) reconcile() {
	if a.probing = false; a.state == messages.Online {
		return // the doubt was unfounded
	}
	a.settled = false
	a.enter(messages.Reconciling, nil)
	for _, f := range a.feeds {
		a.retryFeed(f, f.position)
	}
	a.links.Send(messages.Mutations, &messages.Reconcile{})
	a.after(2*a.Probe, func() { a.retry(errors.New("unknown outcomes are not being settled")) })
}

// findHead comes after settling, so that what landed late is shown too.
func (a *Actor) findHead() {
	if a.state != messages.Reconciling {
		return
	}
	heads := make([]fabric.Seq, len(a.feeds))
	a.ask(func(ctx context.Context) (err error) {
		for i := 0; i < len(heads) && err == nil; i++ {
			heads[i], err = a.feeds[i].backend.Head(ctx)
		}
		return err
	}, func() {
		for i, f := range a.feeds {
			f.target = heads[i]
		}
		a.settled = true
		a.catchUp()
	})
}

// catchUp goes online, or gives the feed one more deadline to make progress.
func (a *Actor) catchUp() {
	if a.state != messages.Reconciling || !a.settled {
		return
	}
	if a.attempt++; slices.ContainsFunc(a.feeds, func(f *feed) bool { return f.reached() < f.target }) {
		a.after(a.Probe, func() {
			cause := errors.New("the change feed is not catching up")
			for _, f := range a.feeds {
				a.feedFailed(f, cause)
			}
			a.retry(cause)
		})
		return
	}
	a.backoff.Reset()
	a.failures = 0
	a.enter(messages.Online, nil)
}
