package fabrictest

import (
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

type lockingFleet interface {
	fabric.Fleet
	fabric.Locks
}

// lockers joins the gateways a and b.
func (s *suite) lockers() lockingFleet {
	store, ok := s.store.(lockingFleet)
	if !ok {
		s.t.Skip("the backend has no locks")
	}
	for _, id := range []string{"a", "b"} {
		_, err := store.Beat(s.ctx, fabric.Gateway{ID: id}, time.Hour)
		s.NoError(err)
	}
	return store
}

func (s *suite) claim(store fabric.Locks, gateway string, c fabric.Claim) fabric.ClaimResult {
	c.Session.Gateway, c.File = gateway, "file\x00home"
	result, err := store.Claim(s.ctx, c)
	s.NoError(err)
	return result
}

func aLeaseIsRecalledAndLocksConflict(s *suite) {
	store := s.lockers()
	low, high, both := fabric.Lock{Exclusive: true, End: 9}, fabric.Lock{Exclusive: true, Start: 10, End: 19}, fabric.Lock{End: 19}
	s.Equal(fabric.ClaimLeased, s.claim(store, "a", fabric.Claim{Want: &low, Lease: true}).Outcome)
	s.Equal(fabric.ClaimRecalling, s.claim(store, "b", fabric.Claim{Want: &high, Lease: true}).Outcome)
	claims, err := store.Claims(s.ctx, "a")
	s.NoError(err)
	s.Equal(map[string]bool{"file\x00home": true}, claims.Recalled)

	s.claim(store, "a", fabric.Claim{Held: []fabric.Lock{low}})
	s.Equal(fabric.ClaimBlocked, s.claim(store, "b", fabric.Claim{Want: &high, Alone: true}).Outcome)
	s.Equal(fabric.ClaimGranted, s.claim(store, "b", fabric.Claim{Want: &high, Lease: true}).Outcome)
	blocked := s.claim(store, "b", fabric.Claim{Held: []fabric.Lock{high}, Want: &both, Waits: true})
	s.Equal(fabric.ClaimBlocked, blocked.Outcome)
	s.Equal(low, blocked.Blocker)
	s.True(s.claim(store, "a", fabric.Claim{}).Awaited)
	s.Equal(fabric.ClaimGranted, s.claim(store, "b", fabric.Claim{Held: []fabric.Lock{high}, Want: &both}).Outcome)
}

func claimsAndFencesEndWithTheirSession(s *suite) {
	store, all := s.lockers(), fabric.Lock{Exclusive: true, End: 9}
	fence := fabric.Session{Gateway: "a", Number: s.claim(store, "a", fabric.Claim{Want: &all}).Session}
	commit := func() error {
		_, err := s.store.Commit(s.ctx, fabric.Commit{ID: fabric.NewOpID(), Space: "other", CreateSpace: true, Fence: fence})
		return err
	}
	s.NoError(commit())
	s.NoError(store.Leave(s.ctx, "a"))
	s.ErrorIs(commit(), fabric.ErrSessionLost)
	_, err := store.Beat(s.ctx, fabric.Gateway{ID: "a"}, time.Hour)
	s.NoError(err)
	s.ErrorIs(commit(), fabric.ErrSessionLost, "the session is another")
	_, err = store.Claim(s.ctx, fabric.Claim{Session: fence, File: "other", Want: &all})
	s.ErrorIs(err, fabric.ErrSessionLost)
	s.Equal(fabric.ClaimGranted, s.claim(store, "b", fabric.Claim{Want: &all}).Outcome)
}

func newestCoversEveryCommit(s *suite) {
	store, ok := s.store.(fabric.Newest)
	if !ok {
		s.t.Skip("the backend cannot say what is newest")
	}
	version := s.newPiece("p", "{}").Version
	newest, err := store.Newest(s.ctx)
	s.NoError(err)
	s.GreaterOrEqual(newest, version)
	if bound, known := store.NewestAtMost(); known {
		s.GreaterOrEqual(bound, newest)
	}
}
