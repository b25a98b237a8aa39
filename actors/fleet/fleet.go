// Package fleet is the actor that keeps the gateway in its store's fleet. It sends
// heartbeats, takes the leader's lease when that is free, and does the leader's
// work while it has it. Each shard of a store has a fleet of its own.
//
// Owns: the gateway's role, and the list of gateways.
//
// Receives: Rejoin, and Scanned.
//
// Sends: RoleChanged and ScanOrdered to the audit actor.
//
// A restart has the same gateway ID, and so keeps the session and the lease.
package fleet

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	beatsPerTimeout = 3
	// The list of gateways is read less often as it grows, so that all of them
	// together read a number of rows that grows only as the fleet does.
	listEvery      = time.Second
	listPerGateway = 100 * time.Millisecond
	busyPause      = 10 * time.Millisecond
	// firstTimeout stands in for the store's until that is known.
	firstTimeout = 3 * time.Second
	maintainFor  = time.Minute
)

// Config is what every incarnation is given.
type Config struct {
	// Mount is the gateway's directory. Without one it joins no fleet.
	Mount string
	// Timeout is the least that its sessions and leases last.
	Timeout time.Duration
	// Unlisted keeps the other gateways out of .status.
	Unlisted bool
}

// GatewayID returns the ID that a mount has for as long as its ledger lasts.
func GatewayID(l *ledger.Ledger) string {
	id := l.Open(ledger.Fleet).Counter(0)
	id.CompareAndSwap(0, rand.Uint64()|1<<63)
	return strconv.FormatUint(id.Load(), 16)
}

// Actor is one incarnation of the fleet actor.
type Actor struct {
	actors.Env
	Config
	members []*member
}

// member is the gateway in one shard's fleet. The first shard's is the one that .status shows.
type member struct {
	messages.OnCleanupLane
	store fabric.Fleet
	shown bool
	fabric.Membership
	// expires is by when the store may have given the lease to another.
	expires              time.Time
	beating, maintaining bool
	// order is the last that a heartbeat has brought.
	order fabric.OpID
}

// The messages of timers, and the results of workers.
type (
	beatDue struct{ *member }
	beaten  struct {
		*member
		sent time.Time
		got  fabric.Membership
		err  error
	}
	maintainDue struct {
		*member
		term uint64
	}
	maintained struct {
		*maintainDue
		more bool
		err  error
	}
	listDue struct{ *member }
	listed  struct {
		*member
		periodic bool
		gateways []fabric.Gateway
		err      error
	}
)

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Actor { return &Actor{Env: env, Config: cfg} }

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		for i, shard := range routed.Shards(a.Backend) {
			if store, ok := shard.(fabric.Fleet); ok && a.Mount != "" {
				a.join(&member{store: store, shown: i == 0, Membership: fabric.Membership{Timeout: max(a.Timeout, firstTimeout)}})
			}
		}
	case *messages.Rejoin:
		for _, joined := range a.members {
			a.beat(joined)
		}
	case *messages.Scanned:
		a.report(m)
	case *beatDue:
		a.tick(m.member)
	case *beaten:
		a.beaten(m)
	case *maintainDue:
		a.CallStore(maintainFor, func(ctx context.Context) messages.Message {
			more, err := m.store.Maintain(ctx, m.term)
			return &maintained{m, more, err}
		})
	case *maintained:
		a.maintained(m)
	case *listDue:
		a.list(m.member, true)
	case *listed:
		a.listed(m)
	}
}

func (a *Actor) join(m *member) {
	a.members = append(a.members, m)
	a.publish(m)
	a.tick(m)
	if m.shown && !a.Unlisted {
		a.After(listEvery, &listDue{m})
	}
}

// tick goes on whatever the store does, so that a leader that is cut off steps down.
func (a *Actor) tick(m *member) {
	if m.Term != 0 && time.Until(m.expires) < m.Timeout/beatsPerTimeout {
		a.setMembership(m, fabric.Membership{Timeout: m.Timeout})
	}
	a.beat(m)
	a.After(m.Timeout/beatsPerTimeout, &beatDue{m})
}

func (a *Actor) beat(m *member) {
	if m.beating {
		return
	}
	m.beating = true
	a.CallStore(m.Timeout/beatsPerTimeout, func(ctx context.Context) messages.Message {
		host, _ := os.Hostname()
		self := fabric.Gateway{ID: a.Gateway, Host: host, Mount: a.Mount, PID: a.Process, Realtime: a.Recorder.Status().Fleet.Realtime}
		result := &beaten{member: m, sent: time.Now()}
		result.got, result.err = m.store.Beat(ctx, self, a.Timeout)
		return result
	})
}

func (a *Actor) beaten(m *beaten) {
	m.beating = false
	if m.err != nil {
		a.Recorder.Log.Debug().Err(m.err).Msg("the fleet did not get a beat")
		return
	}
	m.expires = m.sent.Add(m.got.Timeout)
	a.setMembership(m.member, m.got)
	if order := m.got.Order; order != (fabric.ScanOrder{}) {
		m.order = order.ID
		a.Send(messages.Audit, &messages.ScanOrdered{ScanOrder: order})
	}
}

func (a *Actor) setMembership(m *member, got fabric.Membership) {
	changed := got.NewSession || got.Term != m.Term
	m.Membership = got
	if changed {
		a.Send(messages.Audit, &messages.RoleChanged{})
		a.Recorder.Log.Info().Str("role", m.role()).Uint64("term", m.Term).Bool("newSession", m.NewSession).Msg("fleet.role")
		a.list(m, false)
	}
	a.publish(m)
	if m.Term != 0 && !m.maintaining {
		m.maintaining = true
		a.After(m.Timeout/2, &maintainDue{m, m.Term})
	}
}

func (m *member) role() string {
	if m.Term != 0 {
		return observability.Leader
	}
	return observability.Follower
}

func (a *Actor) publish(m *member) {
	if m.shown {
		a.Recorder.Update(func(s *observability.Status) {
			s.Fleet.ID, s.Fleet.Role, s.Fleet.Term, s.Fleet.TimeoutMs = a.Gateway, m.role(), m.Term, m.Timeout.Milliseconds()
		})
	}
}

func (a *Actor) maintained(m *maintained) {
	if errors.Is(m.err, fabric.ErrDamaged) || errors.Is(m.err, fabric.ErrFull) || fabric.IsBucketError(m.err) { // these last, and nothing else tells of them
		a.Recorder.Log.Warn().Err(m.err).Msg("a round of the leader's work failed")
	} else if m.err != nil && !errors.Is(m.err, fabric.ErrNotLeader) {
		a.Recorder.Log.Debug().Err(m.err).Msg("a round of the leader's work failed")
	}
	m.maintaining = m.more && m.err == nil && m.Term == m.term
	if m.maintaining {
		a.After(busyPause, m.maintainDue)
	}
}

func (a *Actor) list(m *member, periodic bool) {
	if a.Unlisted {
		return
	}
	a.CallStore(m.Timeout, func(ctx context.Context) messages.Message {
		gateways, err := m.store.Gateways(ctx)
		return &listed{m, periodic, gateways, err}
	})
}

// listed does not wait for the next heartbeat if nobody leads.
func (a *Actor) listed(m *listed) {
	if m.periodic {
		a.After(max(listEvery, time.Duration(len(m.gateways))*listPerGateway), &listDue{m.member})
	}
	if m.err != nil || !m.shown {
		return
	}
	a.Recorder.Update(func(s *observability.Status) { s.Fleet.Gateways = append([]fabric.Gateway{}, m.gateways...) })
	if m.periodic && !slices.ContainsFunc(m.gateways, func(g fabric.Gateway) bool { return g.Leader }) {
		a.beat(m.member)
	}
}
