package sim

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const sessionTimeout = 9 * time.Second

// fleet is the store's sessions and claims. A session lasts until EndSession.
type fleet struct {
	sessions    map[string]int64
	lastSession int64
	leader      string
	term        uint64
	claims      map[claimKey]*claim
}

type claimKey struct{ file, gateway string }

type claim struct {
	held             []fabric.Lock
	leased, recalled bool
}

// EndSession ends a mount's, with its lease and its claims, as if it had missed its heartbeats.
func (m *Mount) EndSession() { _ = m.world.Store.Leave(context.Background(), m.gateway) }

// Leave implements fabric.Fleet.
func (s *Store) Leave(_ context.Context, id string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, id)
	maps.DeleteFunc(s.claims, func(key claimKey, _ *claim) bool { return key.gateway == id })
	if s.leader == id {
		s.leader = ""
	}
	return nil
}

// Beat implements fabric.Fleet.
func (s *Store) Beat(_ context.Context, g fabric.Gateway, _ time.Duration) (fabric.Membership, error) {
	return locked(s, func() (fabric.Membership, error) {
		got := fabric.Membership{Timeout: sessionTimeout, NewSession: s.sessions[g.ID] == 0}
		if got.NewSession {
			s.lastSession++
			s.sessions[g.ID] = s.lastSession
		}
		if s.leader == "" {
			s.leader, s.term = g.ID, s.term+1
		}
		if s.leader == g.ID {
			got.Term = s.term
		}
		return got, nil
	})
}

// Gateways implements fabric.Fleet.
func (s *Store) Gateways(context.Context) ([]fabric.Gateway, error) {
	return locked(s, func() (all []fabric.Gateway, err error) {
		for _, id := range slices.Sorted(maps.Keys(s.sessions)) {
			all = append(all, fabric.Gateway{ID: id, Leader: id == s.leader})
		}
		return all, nil
	})
}

// Maintain implements fabric.Fleet.
func (*Store) Maintain(context.Context, uint64) (bool, error) { return false, nil }

// Claim implements fabric.Locks.
func (s *Store) Claim(_ context.Context, c fabric.Claim) (fabric.ClaimResult, error) {
	return locked(s, func() (fabric.ClaimResult, error) {
		result := fabric.ClaimResult{Session: s.sessions[c.Session.Gateway], Remaining: sessionTimeout}
		if result.Session == 0 || c.Session.Number != 0 && c.Session.Number != result.Session {
			return result, fabric.ErrSessionLost
		}
		own, next, alone := claimKey{c.File, c.Session.Gateway}, &claim{held: c.Held}, true
		delete(s.claims, own)
		for key, other := range s.claims {
			if key.file != c.File || c.Want == nil {
				continue
			}
			alone = false
			if i := slices.IndexFunc(other.held, c.Want.Conflicts); other.leased {
				other.recalled, result.Outcome = true, fabric.ClaimRecalling
			} else if i >= 0 {
				result.Outcome, result.Blocker = fabric.ClaimBlocked, other.held[i]
			}
		}
		if c.Want != nil && !c.Test && result.Outcome == fabric.ClaimGranted {
			next.held, next.leased = append(next.held, *c.Want), c.Lease && alone
		}
		if next.leased {
			result.Outcome = fabric.ClaimLeased
		}
		if len(next.held) > 0 {
			s.claims[own] = next
		}
		return result, nil
	})
}

// Claims implements fabric.Locks.
func (s *Store) Claims(_ context.Context, gateway string) (fabric.Claims, error) {
	return locked(s, func() (fabric.Claims, error) {
		claims := fabric.Claims{Session: s.sessions[gateway], Remaining: sessionTimeout, Recalled: map[string]bool{}}
		for key, c := range s.claims {
			if key.gateway == gateway {
				claims.Recalled[key.file] = c.recalled
			}
		}
		return claims, nil
	})
}

// ClaimsChanged implements fabric.Locks. It tells of commits alone, so claims are found by polling.
func (s *Store) ClaimsChanged() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.changed
}
