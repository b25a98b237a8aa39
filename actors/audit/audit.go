// Package audit is the actor that compares what the gateway has cached with the
// store, and has what differs dropped. It never relies on the feed.
//
//	sentinel     often: the versions of the cells and files used last
//	full         after a new session, role or connection: all values, lists and files
//	incremental  rarely: the same, but for the values that were found right before
//	poll         in place of a broken feed: all versions, lists and files
//	scan         when asked: all at and below a path
//
// Owns: the passes under way, and the versions that the last audit found right.
//
// Receives: Scan, ScanOrdered, Poll, RoleChanged, and the answers to what it sends.
//
// Sends: Inventory and Repair to the projection, RecheckFiles to the files actor,
// Polled and FeedSuspect to the connection actor, and Scanned to the fleet actor.
//
// A restart ends the passes as failed, and its next audit is full.
package audit

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors"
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

// Config is what every incarnation is given.
type Config struct {
	// Reaches reports whether a space is shown.
	Reaches func(space string) bool
	// The pauses between sentinels and between audits.
	SentinelEvery, AuditEvery time.Duration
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

// countsDrift is true of the passes that must not take the feed's delay for it.
func (k kind) countsDrift() bool { return k == sentinel || k.audits() }

// pass is one comparison.
type pass struct {
	id      messages.PassID
	kind    kind
	started time.Time
	at      layout.Location
	// A scan has a slot, or else an order.
	slot   *messages.Slot
	order  fabric.OpID
	poll   messages.Poll
	done   context.Context
	finish context.CancelFunc
	limit  messages.Timer
	// suspects is nil until a pass that counts drift has found differences once.
	suspects map[string]bool
	// awaited counts the answers to come.
	awaited int
	messages.ScanReport
}

// Actor is one incarnation of the audit actor.
type Actor struct {
	actors.Env
	Config
	passes map[messages.PassID]*pass
	online bool
	// fullDue is set from a new session, role or connection until a full audit has begun; verified is nil until one has ended well.
	fullDue  bool
	verified map[fabric.CellRef]fabric.Seq
}

// The messages of timers.
type (
	// passDue asks for a pass. Those for a sentinel and an incremental audit repeat.
	passDue struct {
		messages.OnCleanupLane
		kind kind
	}
	// graceOver says that the feed has had its time to bring a pass's suspects.
	graceOver struct {
		messages.OnCleanupLane
		pass *pass
	}
	passOverdue graceOver
)

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor {
	return &Actor{Env: env, Config: cfg, passes: map[messages.PassID]*pass{}, online: true}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.Recorder.Update(func(s *observability.Status) { s.Audit.Running = false })
		a.After(a.SentinelEvery, &passDue{kind: sentinel})
		a.After(a.AuditEvery, &passDue{kind: incremental})
	case *actor.Restarting:
		a.endAll(messages.ErrCrashed)
	case *actor.Stopping:
		a.endAll(messages.ErrClosing)
	case *passDue:
		a.due(m)
	case *graceOver:
		if a.passes[m.pass.id] == m.pass {
			a.takeInventory(m.pass)
		}
	case *passOverdue:
		a.end(m.pass, messages.ErrTimeout)
	case *compared:
		a.compared(m)
	case *messages.Restarted:
		if m.Actor == messages.Projection || m.Actor == messages.Files {
			a.endAll(messages.ErrCrashed)
		}
	case *messages.StateChanged:
		back := !a.online && m.State == messages.Online
		a.online = m.State == messages.Online
		if back {
			a.auditInFull()
		}
	case *messages.RoleChanged:
		a.auditInFull()
	case *messages.Scan:
		a.begin(&pass{kind: scan, at: m.At, slot: m.Slot}, time.Until(m.Deadline()))
	case *messages.ScanOrdered:
		if !a.running(func(p *pass) bool { return p.order == m.ID }) {
			a.begin(&pass{kind: scan, at: placeOf(m.ScanOrder), order: m.ID}, a.Slots.Deadlines.Fsync)
		}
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

func placeOf(order fabric.ScanOrder) layout.Location {
	at := layout.Location{Space: order.Space, Piece: order.Piece}
	switch {
	case order.Files:
		at.Role = layout.FilesDir
	case order.Piece != "":
		at.Role = layout.PieceDir
	case order.Space != "":
		at.Role = layout.SpaceDir
	}
	return at
}

func (a *Actor) running(matches func(*pass) bool) bool {
	for _, p := range a.passes {
		if matches(p) {
			return true
		}
	}
	return false
}

func (a *Actor) due(m *passDue) {
	switch m.kind {
	case sentinel:
		a.After(a.SentinelEvery, m)
		if a.online && !a.running(func(p *pass) bool { return p.kind == sentinel }) {
			a.begin(&pass{kind: sentinel}, a.Slots.Deadlines.Probe+feedGrace)
		}
	case incremental:
		a.After(a.AuditEvery, m)
		a.audit()
	default:
		a.audit()
	}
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
	// An answer to an earlier incarnation must fit no pass of this one.
	p.started = time.Now()
	p.id = messages.PassID(a.Now())
	for a.passes[p.id] != nil {
		p.id++
	}
	a.passes[p.id], p.awaited = p, 1
	p.done, p.finish = context.WithCancel(context.Background())
	p.limit = a.After(limit, &passOverdue{pass: p})
	a.takeInventory(p)
	if role := p.at.Role; role == layout.Root || role == layout.SpaceDir || role == layout.FilesDir {
		p.awaited++
		a.Send(messages.Files, &messages.RecheckFiles{Pass: p.id, Space: p.at.Space, Recent: p.kind == sentinel, WaitForFeed: p.kind.countsDrift()})
	}
}

func (a *Actor) takeInventory(p *pass) {
	inventory := &messages.Inventory{Pass: p.id, At: p.at}
	if p.kind == sentinel {
		inventory.Hottest = hottest
	}
	a.Send(messages.Projection, inventory)
}

func (a *Actor) repaired(p *pass, m *messages.Repaired) {
	p.Checked, p.Repaired = p.Checked+m.Checked, p.Repaired+m.Repaired
	if m.Repaired > 0 && p.kind != poll {
		a.Recorder.Update(func(s *observability.Status) { s.Audit.Drift += uint64(m.Repaired) })
	}
	p.awaited--
	if p.awaited == 0 || m.Err != nil {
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
	p.finish()
	p.limit.Stop()
	if p.Repaired > 0 && p.kind.countsDrift() {
		a.Recorder.Event("audit.drift", attribute.String("kind", string(p.kind)), attribute.Int("repaired", p.Repaired))
		a.Send(messages.Connection, &messages.FeedSuspect{})
	}
	switch {
	case p.kind.audits():
		a.report(p, failure)
	case p.kind == scan && p.slot == nil:
		a.Send(messages.Fleet, &messages.Scanned{ID: p.order, ScanReport: p.ScanReport, Err: failure})
	case failure != nil && p.slot != nil:
		p.slot.Fail(failure)
	case failure != nil:
	case p.kind == scan:
		text, _ := json.Marshal(p.ScanReport) // two numbers
		p.slot.Answer(messages.Data(text))
	case p.kind == poll:
		a.Send(messages.Projection, new(messages.Polled(p.poll)))
		a.Send(messages.Connection, new(messages.Polled(p.poll)))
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
		a.After(0, &passDue{kind: full})
	}
}
