// Package fleet is the actor that keeps the gateway in its store's fleet. It beats,
// takes the leader's lease when that is free, and does the leader's work while
// it has it. Each shard of a store has a fleet of its own.
//
// It receives Rejoin and its workers' results, and tells the audit actor of a new
// session or role. Its state is its role and the list of gateways. A restart
// finds the gateway's ID in the ledger, and so keeps the lease.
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
	busyRest       = 10 * time.Millisecond
	// firstTimeout stands in for the store's until that is known.
	firstTimeout = 3 * time.Second
	maintainFor  = time.Minute
)

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Recorder *observability.Recorder
	// ID is the gateway's, and Mount its directory. Without one it joins no fleet.
	ID, Mount string
	// Timeout is the least that its sessions and leases last.
	Timeout time.Duration
}

// GatewayID returns the ID that a mount has for as long as its ledger lasts.
func GatewayID(l *ledger.Ledger) string {
	id := l.Open(ledger.Fleet).Counter(0)
	id.CompareAndSwap(0, rand.Uint64()|1<<63)
	return strconv.FormatUint(id.Load(), 16)
}

// Actor is one life of the fleet actor.
type Actor struct {
	Config
	links   messages.Links
	members []*member
}

// member is the gateway in one shard's fleet. The first shard's is the one that .status shows.
type member struct {
	fabric.Fleet
	shown bool
	fabric.Membership
	// lapses is by when the store may have given the lease to another.
	lapses               time.Time
	beating, maintaining bool
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor { return &Actor{Config: cfg, links: links} }

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		for i, shard := range routed.Shards(a.Backend) {
			if fleet, ok := shard.(fabric.Fleet); ok && a.Mount != "" {
				a.join(&member{Fleet: fleet, shown: i == 0, Membership: fabric.Membership{Timeout: max(a.Timeout, firstTimeout)}})
			}
		}
	case *messages.Rejoin:
		for _, joined := range a.members {
			a.beat(joined)
		}
	case messages.Next:
		m()
	}
}

// later calls the store on a worker after a delay, and goes on with what that returns.
func (a *Actor) later(delay, limit time.Duration, call func(context.Context) (next func())) {
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		return messages.Next(call(ctx))
	})
}

func (a *Actor) join(m *member) {
	a.members = append(a.members, m)
	a.publish(m)
	a.beat(m)
	a.tick(m)
	if m.shown {
		a.list(m, listEvery)
	}
}

// tick goes on whatever the store does, so that a leader that is cut off steps down.
func (a *Actor) tick(m *member) {
	a.later(m.Timeout/beatsPerTimeout, m.Timeout, func(context.Context) func() {
		return func() {
			if m.Term != 0 && time.Until(m.lapses) < m.Timeout/beatsPerTimeout {
				a.stand(m, fabric.Membership{Timeout: m.Timeout})
			}
			a.beat(m)
			a.tick(m)
		}
	})
}

func (a *Actor) beat(m *member) {
	if m.beating {
		return
	}
	m.beating = true
	a.later(0, m.Timeout/beatsPerTimeout, func(ctx context.Context) func() {
		host, _ := os.Hostname()
		sent, self := time.Now(), fabric.Gateway{ID: a.ID, Host: host, Mount: a.Mount, PID: os.Getpid(), Realtime: a.Recorder.Status().Fleet.Realtime}
		got, err := m.Beat(ctx, self, a.Timeout)
		return func() {
			if m.beating = false; err != nil {
				a.Recorder.Log.Debug().Err(err).Msg("the fleet did not get a beat")
				return
			}
			m.lapses = sent.Add(got.Timeout)
			a.stand(m, got)
		}
	})
}

func (a *Actor) stand(m *member, got fabric.Membership) {
	changed := got.NewSession || got.Term != m.Term
	if m.Membership = got; changed {
		a.links.Send(messages.Audit, &messages.NewStanding{})
		a.Recorder.Log.Info().Str("role", m.role()).Uint64("term", m.Term).Bool("newSession", m.NewSession).Msg("fleet.role")
		a.listOnce(m, 0, func() {})
	}
	if a.publish(m); m.Term != 0 && !m.maintaining {
		a.maintain(m, m.Timeout/2)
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
			s.Fleet.ID, s.Fleet.Role, s.Fleet.Term, s.Fleet.TimeoutMs = a.ID, m.role(), m.Term, m.Timeout.Milliseconds()
		})
	}
}

func (a *Actor) maintain(m *member, delay time.Duration) {
	term := m.Term
	m.maintaining = true
	a.later(delay, maintainFor, func(ctx context.Context) func() {
		more, err := m.Maintain(ctx, term)
		return func() {
			if err != nil && !errors.Is(err, fabric.ErrNotLeader) {
				a.Recorder.Log.Debug().Err(err).Msg("a round of the leader's work failed")
			}
			if m.maintaining = false; more && err == nil && m.Term == term {
				a.maintain(m, busyRest)
			}
		}
	})
}

func (a *Actor) list(m *member, delay time.Duration) {
	a.listOnce(m, delay, func() {
		a.list(m, max(listEvery, time.Duration(len(a.Recorder.Status().Fleet.Gateways))*listPerGateway))
	})
}

// listOnce does not wait for its next beat if nobody leads.
func (a *Actor) listOnce(m *member, delay time.Duration, then func()) {
	a.later(delay, m.Timeout, func(ctx context.Context) func() {
		gateways, err := m.Gateways(ctx)
		return func() {
			if then(); err != nil || !m.shown {
				return
			}
			a.Recorder.Update(func(s *observability.Status) { s.Fleet.Gateways = append([]fabric.Gateway{}, gateways...) })
			if !slices.ContainsFunc(gateways, func(g fabric.Gateway) bool { return g.Leader }) && delay > 0 {
				a.beat(m)
			}
		}
	})
}
