// Package audit is the actor that compares what the gateway has cached with the
// store, and has what differs dropped. It never relies on the feed.
//
//	sentinel     often: the versions of the hottest cells
//	full         after a new session, role or connection: all values, lists and files
//	incremental  rarely: the same, but for the values that were found right before
//	poll         in place of a broken feed: all versions, lists and files
//	scan         when asked: all at and below a path
//
// It receives Scan, Poll, NewStanding and StateChanged, and the answers of the
// projection and the files actor. Its state is the passes under way, and what the
// last audit found right. A restart ends those passes as failed, and its next
// audit is full.
package audit

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	hottest = 128
	// feedGrace is how long the feed has to bring a difference before that counts as drift.
	feedGrace = time.Second
	passLimit = 10 * time.Minute
)

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Recorder *observability.Recorder
	// Reaches reports whether a space is shown.
	Reaches func(space string) bool
	// The pauses between sentinels and between audits, and how long a sentinel or a poll may take.
	SentinelEvery, AuditEvery, Probe time.Duration
}

type kind string

const (
	sentinel    kind = "sentinel"
	full        kind = "full"
	incremental kind = "incremental"
	poll        kind = "poll"
	scan        kind = "scan"
)

func (k kind) audits() bool { return k == full || k == incremental }

// patient passes count drift, and so must not take the feed's delay for it.
func (k kind) patient() bool { return k == sentinel || k.audits() }

// pass is one comparison.
type pass struct {
	id      messages.PassID
	kind    kind
	started time.Time
	at      layout.Location
	slot    *messages.Slot // a scan's
	poll    messages.Poll
	done    context.Context
	finish  context.CancelFunc
	// suspects is nil until a patient pass has found differences once.
	suspects map[string]bool
	// awaited counts the answers to come.
	awaited int
	messages.ScanReport
}

// Actor is one life of the audit actor.
type Actor struct {
	Config
	links  messages.Links
	passes map[messages.PassID]*pass
	online bool
	// fullDue is set from a new standing until a full audit has begun; verified is nil until one has ended well.
	fullDue  bool
	verified map[fabric.CellRef]fabric.Seq
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	return &Actor{Config: cfg, links: links, passes: map[messages.PassID]*pass{}, online: true}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.Recorder.Update(func(s *observability.Status) { s.Audit.Running = false })
		a.every(a.SentinelEvery, sentinel)
		a.every(a.AuditEvery, incremental)
	case *actor.Restarting:
		a.endAll(messages.ErrCrashed)
	case *actor.Stopping:
		a.endAll(messages.ErrClosing)
	case messages.Next:
		m()
	case *messages.Restarted:
		if m.Actor == messages.Projection || m.Actor == messages.Files {
			a.endAll(messages.ErrCrashed)
		}
	case *messages.StateChanged:
		back := !a.online && m.State == messages.Online
		if a.online = m.State == messages.Online; back {
			a.auditInFull()
		}
	case *messages.NewStanding:
		a.auditInFull()
	case *messages.Scan:
		a.begin(&pass{kind: scan, at: m.At, slot: m.Slot}, time.Until(m.Deadline()))
	case *messages.Poll:
		if !a.running(func(p *pass) bool { return p.kind == poll && p.poll.Shard == m.Shard }) {
			a.begin(&pass{kind: poll, poll: *m}, passLimit)
		}
	case *messages.Holdings:
		if p := a.passes[m.Pass]; p != nil {
			a.compare(p, m)
		}
	case *messages.Repaired:
		if p := a.passes[m.Pass]; p != nil {
			a.repaired(p, m)
		}
	}
}

// after runs next once a delay is over, unless the context ends first.
func (a *Actor) after(until context.Context, delay time.Duration, next func()) {
	a.links.Go(func(life context.Context) messages.Message {
		timer := time.NewTimer(delay)
		defer timer.Stop()
		select {
		case <-timer.C:
			return messages.Next(next)
		case <-until.Done():
		case <-life.Done():
		}
		return nil
	})
}

func (a *Actor) running(matches func(*pass) bool) bool {
	for _, p := range a.passes {
		if matches(p) {
			return true
		}
	}
	return false
}

func (a *Actor) every(pause time.Duration, k kind) {
	a.after(context.Background(), pause, func() {
		if a.every(pause, k); k.audits() {
			a.audit()
		} else if a.online && !a.running(func(p *pass) bool { return p.kind == sentinel }) {
			a.begin(&pass{kind: sentinel}, a.Probe+feedGrace)
		}
	})
}

func (a *Actor) auditInFull() {
	a.fullDue = true
	a.audit()
}

func (a *Actor) audit() {
	if a.running(func(p *pass) bool { return p.kind.audits() }) {
		return
	}
	p := &pass{kind: incremental}
	if a.fullDue || a.verified == nil {
		p.kind, a.fullDue, a.verified = full, false, nil
	}
	a.Recorder.Update(func(s *observability.Status) { s.Audit.Running = true })
	a.begin(p, passLimit)
}

func (a *Actor) begin(p *pass, limit time.Duration) {
	// An answer to an earlier life of the actor must fit no pass of this one.
	p.started = time.Now()
	for p.id = messages.PassID(p.started.UnixNano()); a.passes[p.id] != nil; {
		p.id++
	}
	a.passes[p.id], p.awaited = p, 1
	p.done, p.finish = context.WithCancel(context.Background())
	a.after(p.done, limit, func() { a.end(p, messages.ErrTimeout) })
	a.takeInventory(p)
	if role := p.at.Role; p.kind != sentinel && (role == layout.Root || role == layout.SpaceDir || role == layout.FilesDir) {
		p.awaited++
		a.links.Send(messages.Files, &messages.RecheckFiles{Pass: p.id, Space: p.at.Space, Patient: p.kind.patient()})
	}
}

func (a *Actor) takeInventory(p *pass) {
	inventory := &messages.Inventory{Pass: p.id, At: p.at}
	if p.kind == sentinel {
		inventory.Hottest = hottest
	}
	a.links.Send(messages.Projection, inventory)
}

func (a *Actor) repaired(p *pass, m *messages.Repaired) {
	p.Checked, p.Repaired = p.Checked+m.Checked, p.Repaired+m.Repaired
	if m.Repaired > 0 && p.kind != poll {
		a.Recorder.Update(func(s *observability.Status) { s.Audit.Drift += uint64(m.Repaired) })
	}
	if p.awaited--; p.awaited == 0 || m.Err != nil {
		a.end(p, m.Err)
	}
}

func (a *Actor) endAll(cause error) {
	a.fullDue = a.fullDue && !errors.Is(cause, messages.ErrClosing)
	for _, p := range a.passes {
		a.end(p, cause)
	}
}

// end is the one way out of a pass.
func (a *Actor) end(p *pass, failure error) {
	if a.passes[p.id] != p {
		return
	}
	delete(a.passes, p.id)
	if p.finish(); p.Repaired > 0 && p.kind.patient() {
		a.Recorder.Event("audit.drift", attribute.String("kind", string(p.kind)), attribute.Int("repaired", p.Repaired))
		a.links.Send(messages.Connection, &messages.FeedSuspect{})
	}
	switch {
	case p.kind.audits():
		a.report(p, failure)
	case failure != nil && p.slot != nil:
		p.slot.Fail(failure)
	case failure != nil:
	case p.kind == scan:
		text, _ := json.Marshal(p.ScanReport) // two numbers
		p.slot.Answer(messages.Data(text))
	case p.kind == poll:
		a.links.Send(messages.Projection, new(messages.Polled(p.poll)))
		a.links.Send(messages.Connection, new(messages.Polled(p.poll)))
	default:
		a.Recorder.Update(func(s *observability.Status) { s.Audit.Sentinels++ })
	}
}

func (a *Actor) report(p *pass, failure error) {
	last := &observability.AuditReport{
		Kind: string(p.kind), StartedAt: observability.Time{Time: p.started}, EndedAt: observability.Now(), Checked: p.Checked, Repaired: p.Repaired,
	}
	if failure != nil {
		last.Error, a.verified = new(failure.Error()), nil
	}
	a.Recorder.Update(func(s *observability.Status) {
		s.Audit.Running, s.Audit.Last, s.Audit.Audits = false, last, s.Audit.Audits+1
	})
	a.Recorder.Log.Debug().Str("kind", last.Kind).Int("checked", last.Checked).Int("repaired", last.Repaired).AnErr("cause", failure).Msg("audit.end")
	if a.fullDue {
		a.after(context.Background(), 0, a.audit)
	}
}
