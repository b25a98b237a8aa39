package fusegw

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors/projection"
	"github.com/fabricfs/fabricfs/internal/control"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

// ServeOptions configure Serve beyond the gateway itself.
type ServeOptions struct {
	// Handler, if set, makes the handler for Supervision.Listen.
	Handler func(status func() Status) http.Handler
	// ControlSocket, if set, is where the mount takes chaos commands. Its
	// directory must be private to the user.
	ControlSocket string
	// LogFile is shown in .status.
	LogFile string
}

// Serve is the child's side of Supervise. It serves the supervisor's mount until
// it is told to end. If the context ends first, it commits what it can and leaves
// the mount to a successor. The process must exit when Serve returns, and need
// not report the error: the supervisor does.
func Serve(ctx context.Context, opts Options, s ServeOptions) error {
	child, err := watchdog.Join()
	if err != nil {
		return err
	}
	g, err := startServing(ctx, child, opts, s)
	if err != nil {
		child.Fail(err)
		return err
	}
	stopListening, err := g.listen(child, s)
	if err != nil {
		child.Fail(err)
		return err
	}
	stopMode := watchdog.Stop
	select {
	case stopMode = <-child.Serving(g.heartbeatSource(child.BeatEvery)):
	case <-g.reader.Ended():
		if err := g.reader.Stop(); err != nil {
			return err // the mount is still there, for a successor
		}
	case <-ctx.Done():
		stopMode = watchdog.HandOver
		drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), g.opts.drainTimeout())
		defer cancel()
		_ = g.sync(drain, false) // what is not committed is handed over
	}
	if stopMode == watchdog.HandOver {
		err = g.handOver(context.WithoutCancel(ctx))
	} else {
		err = g.Close()
	}
	stopListening()
	child.Done(stopMode, err)
	return err
}

func startServing(ctx context.Context, child *watchdog.Child, opts Options, s ServeOptions) (*Gateway, error) {
	e, err := newEngine(ctx, opts.mountSettings(), child.Ledger, child.Restarts == 0)
	if err != nil {
		return nil, err
	}
	if err := child.StandBy(); err != nil {
		return nil, err
	}
	requests, err := recoverRequests(child.Device, child.Ledger, child.HandedOver, opts)
	if err != nil {
		return nil, err
	}
	e.lastInProcess = true
	e.describe = func(status *Status) {
		status.Process.SupervisorPID, status.Process.Restarts = child.SupervisorPID, child.Restarts
		status.ControlSocket = s.ControlSocket
		if s.LogFile != "" {
			status.LogFile = &s.LogFile
		}
	}
	g, err := serveDevice(e, child.Mount, child.Device, requests, child.RunIsolated)
	if err == nil && child.Restarts > 0 {
		g.finishCloses(requests)
		g.recorder.Event("process.restart", attribute.String("cause", child.Cause), attribute.Int("restarts", child.Restarts))
	}
	return g, err
}

// recoverRequests deals with the requests that an earlier process left unanswered.
func recoverRequests(device *fusemount.Device, l *ledger.Ledger, handedOver bool, opts Options) (*fusemount.RequestLog, error) {
	device.CanResend = device.CanResend && !opts.Chaos.NoResend
	if !device.CanResend && !handedOver {
		projection.TaintWriters(l)
	}
	return device.TakeOver(l.Open(ledger.Requests))
}

// finishCloses ends the handles and the locks that the kernel has let go of, and will not tell of again.
func (g *Gateway) finishCloses(requests *fusemount.RequestLog) {
	if requests == nil {
		return
	}
	for _, file := range requests.Released {
		g.tree.Post(messages.Adapter, &messages.Release{
			Slot: g.slots.Open(messages.OpRelease, messages.Origin{}, nil), On: messages.On{Handle: messages.HandleID(file.Handle)}, Node: messages.NodeID(file.Node),
		})
	}
	// A lock that is kept in doubt would be kept for ever.
	for _, file := range requests.MaybeReleased {
		g.tree.Post(messages.Locks, &messages.Closed{Node: messages.NodeID(file.Node), Handle: messages.HandleID(file.Handle)})
	}
}

// listen opens the control socket and the HTTP server, as far as they are wanted.
func (g *Gateway) listen(child *watchdog.Child, s ServeOptions) (stop func(), err error) {
	stop = func() {}
	if s.ControlSocket != "" {
		if stop, err = control.Listen(s.ControlSocket, g.handleCommand); err != nil {
			return nil, err
		}
	}
	return stop, s.serveHTTP(child, g.Status, g.opts.Deadlines.Probe)
}

func (s ServeOptions) serveHTTP(child *watchdog.Child, status func() Status, patience time.Duration) error {
	if s.Handler == nil || child.Listener == nil {
		return nil
	}
	listener, err := net.FileListener(child.Listener)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: s.Handler(status), ReadHeaderTimeout: patience}
	go func() { _ = server.Serve(listener) }() // it ends with the process
	return nil
}

// heartbeatSource returns the source of the heartbeat. State that needs a lock is read
// on a separate goroutine, so a deadlock shows as a counter that stops rising.
func (g *Gateway) heartbeatSource(every time.Duration) func() watchdog.Beat {
	var (
		checks  atomic.Uint64
		backend atomic.Pointer[observability.ConnectionStatus]
	)
	check := func() {
		backend.Store(new(g.Status().Connection))
		checks.Add(1)
	}
	check()
	go func() {
		for range time.Tick(every) {
			check()
		}
	}()
	return func() watchdog.Beat {
		beat := watchdog.Beat{Read: g.reader.Progress(), Checks: checks.Load(), Backend: backend.Load().State}
		beat.LastRequest, beat.Pending = g.recorder.RequestProgress()
		return beat
	}
}

// handOver finishes the requests in flight, and leaves the write buffers in the
// ledger. New requests wait in the kernel meanwhile.
func (g *Gateway) handOver(ctx context.Context) error {
	err := g.reader.Stop()
	drain, cancel := context.WithTimeout(ctx, g.opts.drainTimeout())
	defer cancel()
	if !g.awaitIdle(drain) {
		err = errors.Join(err, errors.New("requests are still in flight")) // the successor settles them
	}
	_, stored := askActor[messages.Done](ctx, g.engine, messages.Handles, messages.OpSync, func(slot *messages.Slot) messages.Request {
		return &messages.Handover{Slot: slot}
	})
	return errors.Join(err, stored)
}
