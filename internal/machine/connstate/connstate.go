// Package connstate is the connection machine, which decides whether writes are admitted:
//
//	online → suspect → readOnly-reconnecting → reconciling → online
//
// Trouble makes it suspect. A probe that fails makes it reconnect, with backoff,
// and now and then reset the backend. A probe that succeeds starts reconciling:
// unknown outcomes are settled, the feeds' heads are read, and the feeds catch up with those.
package connstate

import (
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
	// resetAfter is how many attempts fail before the backend is reset.
	resetAfter = 4
	// gracePeriod is how long the mount stays online while a probe looks into a
	// call that may only have been slow.
	gracePeriod = 250 * time.Millisecond
)

// phase is what the machine waits for.
type phase uint8

const (
	idle phase = iota
	pausing
	probing
	settling
	readingHeads
	catchingUp
)

// Ticket names one phase of one attempt. An answer or a timeout with an older one is ignored.
type Ticket int

// The effects.
type (
	// Probe calls the store, after a reset if so asked. Answered follows.
	Probe struct {
		machine.IsEffect
		Ticket Ticket
		Reset  bool
	}
	// ReadHeads reads how far the feeds go. Answered follows.
	ReadHeads struct {
		machine.IsEffect
		Ticket Ticket
	}
	// Entered announces a state, which may be the same as before.
	Entered struct {
		machine.IsEffect
		From, To messages.ConnectionState
		Cause    error
	}
	// Repeat tells the other actors of the state again.
	Repeat struct{ machine.IsEffect }
	// RestartFeeds replaces the feeds' calls, which may hang on a dead connection.
	RestartFeeds struct{ machine.IsEffect }
	// FeedsStalled has polling stand in for them.
	FeedsStalled struct {
		machine.IsEffect
		Cause error
	}
)

// Timeout is the message of the machine's timers.
type Timeout struct {
	messages.OnCleanupLane
	Shard  int
	ticket Ticket
	// suspicion is set for the end of the grace period.
	suspicion error
}

// Machine is the state of the connection to one store.
type Machine struct {
	machine.Outbox
	State messages.ConnectionState
	// Shard is that of the store, in the machine's messages.
	Shard int

	// limit bounds each call to the store.
	limit    time.Duration
	phase    phase
	ticket   Ticket
	failures int
	backoff  backoff.ExponentialBackOff
}

// New returns a machine that is online.
func New(limit time.Duration) *Machine {
	return &Machine{State: messages.Online, limit: limit, backoff: backoff.ExponentialBackOff{
		InitialInterval: firstRetry, MaxInterval: lastRetry, Multiplier: 2, RandomizationFactor: 0.3,
	}}
}

// Reconnect is for the start of a machine whose predecessor was not online.
func (m *Machine) Reconnect() {
	m.enter(messages.Reconnecting, nil)
	m.probe()
}

// Trouble is a call to the store that failed or ran out of time. If it is doubtful, the call may have been at fault.
func (m *Machine) Trouble(cause error, doubtful bool) {
	switch {
	case m.State == messages.Online && doubtful:
		if m.phase != probing {
			m.probe()
			m.After(gracePeriod, &Timeout{Shard: m.Shard, ticket: m.ticket, suspicion: cause})
		}
	case m.State == messages.Online:
		m.enter(messages.Suspect, cause)
		m.probe()
	case m.State == messages.Reconciling && !doubtful:
		m.retry(cause)
	default:
		m.Emit(Repeat{}) // a probe is under way, and whoever stopped admitting learns the state again
	}
}

// Answered is the outcome of a Probe or a ReadHeads. It reports whether that was still awaited.
func (m *Machine) Answered(ticket Ticket, err error) bool {
	switch {
	case ticket != m.ticket:
		return false
	case err != nil:
		m.retry(err)
	case m.phase == readingHeads:
		m.begin(catchingUp, m.limit)
	case m.State == messages.Online: // the doubt was unfounded
		m.begin(idle, 0)
	default:
		m.enter(messages.Reconciling, nil)
		m.Emit(RestartFeeds{})
		m.Send(messages.Mutations, &messages.Reconcile{Shard: m.Shard})
		m.begin(settling, 2*m.limit)
	}
	return true
}

// Settled says that no outcome is unknown. The heads are read only now, so that what landed late is shown too.
func (m *Machine) Settled() {
	if m.State == messages.Reconciling {
		m.begin(readingHeads, m.limit)
		m.Emit(ReadHeads{Ticket: m.ticket})
	}
}

// FeedsMoved goes online if they have reached their heads, and else gives them one more time limit.
func (m *Machine) FeedsMoved(caughtUp bool) {
	switch {
	case m.phase != catchingUp:
	case !caughtUp:
		m.begin(catchingUp, m.limit)
	default:
		m.backoff.Reset()
		m.failures = 0
		m.begin(idle, 0)
		m.enter(messages.Online, nil)
	}
}

// TimedOut ends a phase, whether or not its call heeds its context.
func (m *Machine) TimedOut(t *Timeout) {
	switch {
	case t.ticket != m.ticket:
	case t.suspicion != nil:
		m.enter(messages.Suspect, t.suspicion)
	case m.phase == pausing:
		m.probe()
	case m.phase == settling:
		m.retry(errors.New("unknown outcomes are not being settled"))
	case m.phase == catchingUp:
		cause := errors.New("the change feed is not catching up")
		m.retry(cause)
		m.Emit(FeedsStalled{Cause: cause})
	default:
		m.retry(fmt.Errorf("the store did not answer within %s", m.limit))
	}
}

func (m *Machine) begin(p phase, limit time.Duration) {
	m.phase = p
	m.ticket++
	if p != idle {
		m.After(limit, &Timeout{Shard: m.Shard, ticket: m.ticket})
	}
}

func (m *Machine) enter(state messages.ConnectionState, cause error) {
	m.Emit(Entered{From: m.State, To: state, Cause: cause})
	m.State = state
}

func (m *Machine) probe() {
	m.begin(probing, m.limit)
	m.Emit(Probe{Ticket: m.ticket, Reset: m.failures >= resetAfter})
	if m.failures >= resetAfter {
		m.failures = 0
	}
}

func (m *Machine) retry(cause error) {
	m.failures++
	m.enter(messages.Reconnecting, cause)
	m.begin(pausing, m.backoff.NextBackOff())
}
