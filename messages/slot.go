package messages

import (
	"cmp"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/fabric"
)

// SlotState is how far a request has come.
type SlotState uint8

// A request moves forward through these, and may skip any but the last two.
const (
	Received SlotState = iota
	Validating
	Queued
	Running
	TimedOut
	Replying
	Replied
)

// Origin is where a request came from.
type Origin struct {
	// Unique is the kernel's ID of the request, and zero for any other.
	Unique uint64
	// Resent is set if an earlier process may have started on the request.
	Resent        bool
	UID, GID, PID uint32
	// Tentative says that bad text is no failure yet: more may follow.
	Tentative bool
}

// Observer sees every slot open and close. Replied runs before the caller
// gets its answer, so that .status and .errors never lag behind it.
type Observer interface {
	Opened(s *Slot)
	Replied(s *Slot, err error)
}

// Slots creates the slots of one gateway.
type Slots struct {
	Deadlines Deadlines
	Observer  Observer
	Buffers   Buffers
	// Longest, unless zero, bounds every deadline, so that the kernel does not give the mount up.
	Longest time.Duration
}

// Open starts a request's deadline. Respond is called exactly once, on any
// goroutine, and must not block. It may be nil.
func (f *Slots) Open(op Op, origin Origin, respond func(Reply, error)) *Slot {
	limit, now := min(f.Deadlines.For(op), cmp.Or(f.Longest, math.MaxInt64)), time.Now()
	s := &Slot{Op: op, Origin: origin, Started: now, deadline: now.Add(limit), longest: f.Longest, observer: f.Observer, respond: respond}
	f.Observer.Opened(s)
	s.mu.Lock()
	s.timer = time.AfterFunc(limit, s.expire)
	s.mu.Unlock()
	return s
}

// Slot is one request's deadline and reply-once token. It belongs to no actor,
// so both hold when the actor with the request is dead or stuck.
type Slot struct {
	Op      Op
	Origin  Origin
	Started time.Time
	// Span is set by the observer, if it traces.
	Span trace.Span

	observer Observer
	respond  func(Reply, error)
	// hops counts the mailboxes that the request has entered, and is negative once it is answered.
	hops     atomic.Int64
	caughtUp atomic.Bool

	mu          sync.Mutex // guards the rest
	deadline    time.Time
	longest     time.Duration
	timer       *time.Timer
	state       SlotState
	interrupted bool
	committing  bool
	reply       Reply
	err         error
	path        string
	operation   fabric.OpID
	hooks       []func(error)
}

// Token implements Request for the messages that embed a slot.
func (s *Slot) Token() *Slot { return s }

// Lane implements Message for the messages that embed a slot.
func (s *Slot) Lane() Lane { return Regular }

// Hop notes that the request enters a mailbox, and returns the number of that hop.
func (s *Slot) Hop() int64 { return s.hops.Add(1) }

// StillAt reports whether the request has neither been sent on since a hop, nor been answered.
func (s *Slot) StillAt(hop int64) bool { return hop > 0 && s.hops.Load() == hop }

// MarkCaughtUp notes that the request has been through CatchUp.
func (s *Slot) MarkCaughtUp() { s.caughtUp.Store(true) }

// CaughtUp reports whether it has.
func (s *Slot) CaughtUp() bool { return s.caughtUp.Load() }

// Deadline returns when the request is answered at the latest.
func (s *Slot) Deadline() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.deadline
}

// EndBy bounds the deadline, and any that SetLimit gives later.
func (s *Slot) EndBy(end time.Time) {
	s.mu.Lock()
	s.longest = max(end.Sub(s.Started), 1)
	limit := s.deadline.Sub(s.Started)
	s.mu.Unlock()
	s.SetLimit(limit)
}

// SetLimit gives the request another time from its start, once it is known what
// kind of file it is for.
func (s *Slot) SetLimit(limit time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state <= Running {
		s.deadline = s.Started.Add(min(limit, cmp.Or(s.longest, limit)))
		s.timer.Reset(time.Until(s.deadline))
	}
}

// State returns how far the request has come.
func (s *Slot) State() SlotState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Decided reports whether the request's answer is fixed.
func (s *Slot) Decided() bool { return s.State() > Running }

// Err returns the error that the request was answered with.
func (s *Slot) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Advance moves the request on to Validating, Queued or Running, and never
// back. It reports false if the answer is fixed, and the work must not be done.
func (s *Slot) Advance(to SlotState) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = max(s.state, min(to, Running))
	return s.state <= Running
}

// BeginCommit is Advance to Running for the moment from which a timeout leaves
// the outcome unknown.
func (s *Slot) BeginCommit() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state > Running {
		return false
	}
	s.state, s.committing = Running, true
	return true
}

// CancelCommit undoes BeginCommit, once the commit is known not to have landed.
func (s *Slot) CancelCommit() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.committing = false
}

// Describe notes the path for diagnostics.
func (s *Slot) Describe(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.path = path
}

// Identify notes the operation ID for diagnostics.
func (s *Slot) Identify(id fabric.OpID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.operation = id
}

// Subject returns the path and the operation ID, where known.
func (s *Slot) Subject() (string, fabric.OpID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.path, s.operation
}

// OnReply has hook run just before the caller gets its answer. It reports
// false, and does nothing, if that answer is fixed.
func (s *Slot) OnReply(hook func(error)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state > Running {
		return false
	}
	s.hooks = append(s.hooks, hook)
	return true
}

// OnFailure is OnReply for an answer that is an error. If that is fixed already, hook runs at once.
func (s *Slot) OnFailure(hook func(error)) {
	ifFailed := func(err error) {
		if err != nil {
			hook(err)
		}
	}
	if !s.OnReply(ifFailed) {
		ifFailed(s.Err())
	}
}

// Stage fixes the answer without sending it. Deliver sends it, or else the
// deadline does. It reports false if another answer was first.
func (s *Slot) Stage(reply Reply, err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state > Running {
		return false
	}
	s.state, s.reply, s.err = Replying, reply, err
	return true
}

// Staged returns the answer that is fixed and not yet sent, or nil.
func (s *Slot) Staged() Reply {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reply
}

// Deliver sends the staged answer, unless it has been sent.
func (s *Slot) Deliver() {
	s.mu.Lock()
	if s.state != Replying && s.state != TimedOut {
		s.mu.Unlock()
		return
	}
	s.state = Replied
	s.hops.Store(math.MinInt64)
	s.timer.Stop()
	reply, err, hooks, respond := s.reply, s.err, s.hooks, s.respond
	s.reply, s.hooks, s.respond = nil, nil, nil // the stopped timer keeps the slot for a while
	s.mu.Unlock()

	s.observer.Replied(s, err)
	for _, hook := range hooks {
		hook(err)
	}
	if respond != nil {
		respond(reply, err)
	}
}

// Answer replies with success, and reports whether it was the first answer.
func (s *Slot) Answer(reply Reply) bool { return s.Finish(reply, nil) }

// Fail replies with an error, and reports whether it was the first answer.
func (s *Slot) Fail(err error) bool { return s.Finish(nil, err) }

// Finish is Fail if there is an error, and else Answer.
func (s *Slot) Finish(reply Reply, err error) bool {
	first := s.Stage(reply, err)
	if first {
		s.Deliver()
	}
	return first
}

// Interrupt answers EINTR if the request is still queued. One that has started
// runs to its result or its deadline.
func (s *Slot) Interrupt() {
	s.mu.Lock()
	s.interrupted = true
	queued := s.state == Queued
	if queued {
		s.state, s.err = Replying, ErrInterrupted
	}
	s.mu.Unlock()
	if queued {
		s.Deliver()
	}
}

// NoteInterrupt leaves it to the actor that has the request to end it.
func (s *Slot) NoteInterrupt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.interrupted = true
}

// Interrupted reports whether the caller has interrupted the request.
func (s *Slot) Interrupted() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.interrupted
}

func (s *Slot) expire() {
	s.mu.Lock()
	if s.state <= Running {
		s.state, s.err = TimedOut, ErrTimeout
		if s.committing {
			s.err = ErrUnknown
		}
	}
	s.mu.Unlock()
	s.Deliver()
}

// Event adds a step to the request's trace.
func (s *Slot) Event(name string) {
	if s.Span != nil {
		s.Span.AddEvent(name)
	}
}
