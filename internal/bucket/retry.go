package bucket

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
)

const (
	// firstStall is how long a first attempt may go without moving a byte. Each one that stalls doubles that.
	firstStall = 2 * time.Second
	// patience is how long a request is tried again.
	patience = 30 * time.Second
)

// Traffic counts the requests of any number of clients.
type Traffic struct {
	Requests, Retries, Sent, Received atomic.Uint64
}

// watch ends an attempt that has stalled.
type watch struct {
	timer *time.Timer
	limit time.Duration
}

type watchKey struct{}

// do repeats a request that can be made twice without harm.
func (c *Client) do(ctx context.Context, request func(context.Context) error) error {
	pauses := &backoff.ExponentialBackOff{InitialInterval: 25 * time.Millisecond, MaxInterval: 700 * time.Millisecond, Multiplier: 2, RandomizationFactor: 0.5}
	var last *Error
	for start, stall, refusals := time.Now(), firstStall, 0; ; c.traffic.Retries.Add(1) {
		err := attempt(ctx, stall, request)
		switch {
		case err == nil:
			c.failing.Store(nil)
			return nil
		case errors.Is(ctx.Err(), context.Canceled):
			return ctx.Err()
		case ctx.Err() != nil && last != nil: // which says more than that the time is over
			return last
		}
		last = classify(err)
		last.place = c.place
		if errors.Is(err, errStalled) {
			stall *= 2
		} else if last.Kind == ErrDenied {
			c.keys.expires.Store(0)
		}
		if last.tries == 0 {
			c.failing.Store(last)
		} else if refusals++; refusals >= last.tries {
			return last
		}
		if time.Since(start) > patience {
			return last
		}
		select {
		case <-time.After(pauses.NextBackOff()):
		case <-ctx.Done():
			return last
		}
	}
}

func attempt(ctx context.Context, stall time.Duration, request func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	w := &watch{time.AfterFunc(stall, func() { cancel(errStalled) }), stall}
	defer w.timer.Stop()
	if err := request(context.WithValue(ctx, watchKey{}, w)); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// Overdue returns the error for a caller that can wait no longer for a request which goes on.
func (c *Client) Overdue() error {
	return cmp.Or(c.failing.Load(), &Error{Kind: ErrSlow, place: c.place, detail: "it has not answered in time"})
}

// meter counts requests, and tells an attempt's watch of its progress.
type meter struct {
	next    http.RoundTripper
	traffic *Traffic
}

func (m meter) RoundTrip(request *http.Request) (*http.Response, error) {
	w, _ := request.Context().Value(watchKey{}).(*watch)
	m.traffic.Requests.Add(1)
	if request.Body != nil {
		request = request.Clone(request.Context())
		request.Body = meteredBody{request.Body, w, &m.traffic.Sent}
	}
	answer, err := m.next.RoundTrip(request)
	if err == nil {
		answer.Body = meteredBody{answer.Body, w, &m.traffic.Received}
	}
	return answer, err
}

type meteredBody struct {
	io.ReadCloser
	watch *watch
	count *atomic.Uint64
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if b.count.Add(uint64(n)); n > 0 && b.watch != nil {
		b.watch.timer.Reset(b.watch.limit)
	}
	return n, err
}
