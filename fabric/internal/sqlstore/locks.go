package sqlstore

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// claim is a row of the table claims. A session's number is the time at which its gateway joined.
type claim struct {
	gateway string
	locks   []fabric.Lock
	// wanted is set on a lease that is recalled, and on locks that someone waits for.
	lease, wanted, live bool
}

// errDeadClaim ends a transaction that has met the claim of a session that is over.
const errDeadClaim fabric.Error = "a claim has outlasted its session"

// session returns the number of a gateway's session, or zero, and how long it has left.
func (c conn) session(gateway string, now time.Time) (number int64, left time.Duration, err error) {
	err = c.Each(func(row Row) error {
		var until int64
		err := row.Scan(&number, &until)
		left = time.Unix(0, until).Sub(now)
		return err
	}, "SELECT joined, until FROM gateways WHERE id = ? AND until > ?", gateway, now.UnixNano())
	return number, left, err
}

// checkFence comes after the commit's locks, which dropDeadClaims waits for.
func (c conn) checkFence(fence fabric.Session) error {
	if fence.Number == 0 {
		return nil
	}
	now, err := c.Now()
	if err != nil {
		return err
	}
	number, _, err := c.session(fence.Gateway, now)
	if err == nil && number != fence.Number {
		return fabric.ErrSessionLost
	}
	return err
}

// Claim implements fabric.Locks.
func (s *Store) Claim(ctx context.Context, want fabric.Claim) (result fabric.ClaimResult, err error) {
	for {
		err = s.write(ctx, func(c conn) (err error) {
			result, err = c.claim(s.layer, want)
			return err
		})
		if !errors.Is(err, errDeadClaim) {
			return result, err
		}
		if err := s.write(ctx, conn.dropDeadClaims); err != nil {
			return result, err
		}
	}
}

// dropDeadClaims keeps all writers out, so a commit that has passed its fence
// lands before anyone gets its lock. It ends the sessions too, which a
// heartbeat in progress could otherwise prolong.
func (c conn) dropDeadClaims() error {
	c.LockAll()
	now, err := c.Now()
	if err != nil {
		return err
	}
	return errors.Join(
		c.Run("DELETE FROM gateways WHERE until <= ?", now.UnixNano()),
		c.Run("DELETE FROM claims WHERE NOT EXISTS (SELECT 1 FROM gateways WHERE id = gateway AND joined = session)"))
}

func (c conn) claim(layer LayerID, want fabric.Claim) (result fabric.ClaimResult, err error) {
	c.Lock("claims " + want.File)
	now, err := c.Now()
	if err == nil {
		result.Session, result.Remaining, err = c.session(want.Session.Gateway, now)
	}
	if err != nil {
		return result, err
	}
	if result.Session == 0 || want.Session.Number != 0 && want.Session.Number != result.Session {
		return result, fabric.ErrSessionLost
	}
	others, err := c.claimsOn(layer, want.File, now)
	if err != nil {
		return result, err
	}
	var old claim
	if i := slices.IndexFunc(others, func(o claim) bool { return o.gateway == want.Session.Gateway }); i >= 0 {
		old = others[i]
		others = slices.Delete(others, i, i+1)
	}
	next := claim{gateway: want.Session.Gateway, locks: want.Held}
	if want.Want != nil {
		result.Outcome, result.Blocker, err = c.findBlocker(layer, want, others)
	}
	switch {
	case err != nil:
		return result, err
	case want.Want == nil:
		result.Awaited = old.wanted
		c.Notify()
	case result.Outcome != fabric.ClaimGranted || want.Test:
		return result, nil
	case want.Lease && len(others) == 0 && !old.wanted:
		result.Outcome, next.lease = fabric.ClaimLeased, true
	default:
		next.locks, next.wanted = append(slices.Clip(want.Held), *want.Want), old.wanted
	}
	return result, c.putClaim(layer, want.File, result.Session, next)
}

// findBlocker looks for a conflicting claim, and marks it as wanted.
func (c conn) findBlocker(layer LayerID, want fabric.Claim, others []claim) (fabric.ClaimOutcome, fabric.Lock, error) {
	mark := func(other claim) error {
		if other.wanted {
			return nil
		}
		c.Notify()
		return c.Run("UPDATE claims SET wanted = 1 WHERE file = ? AND layer = ? AND gateway = ?", want.File, layer, other.gateway)
	}
	for _, other := range others {
		var blocker fabric.Lock
		switch i := slices.IndexFunc(other.locks, want.Want.Conflicts); {
		case other.lease:
			return fabric.ClaimRecalling, blocker, mark(other)
		case want.Alone:
			blocker = fabric.Lock{Flock: want.Want.Flock, Exclusive: true, End: math.MaxInt64}
		case i >= 0:
			blocker = other.locks[i]
		default:
			continue
		}
		if want.Waits {
			return fabric.ClaimBlocked, blocker, mark(other)
		}
		return fabric.ClaimBlocked, blocker, nil
	}
	return fabric.ClaimGranted, fabric.Lock{}, nil
}

func (c conn) claimsOn(layer LayerID, file string, now time.Time) (claims []claim, err error) {
	err = c.Each(func(row Row) error {
		var (
			found               claim
			lease, wanted, live int64
			locks               []byte
		)
		if err := row.Scan(&found.gateway, &lease, &wanted, &locks, &live); err != nil {
			return err
		}
		found.lease, found.wanted, found.live = lease != 0, wanted != 0, live != 0
		err := json.Unmarshal(locks, &found.locks)
		claims = append(claims, found)
		return err
	}, `SELECT gateway, lease, wanted, locks, (SELECT count(*) FROM gateways WHERE id = gateway AND joined = session AND until > ?)
		FROM claims WHERE file = ? AND layer = ?`, now.UnixNano(), file, layer)
	if err == nil && slices.ContainsFunc(claims, func(found claim) bool { return !found.live }) {
		return nil, errDeadClaim
	}
	return claims, err
}

func (c conn) putClaim(layer LayerID, file string, session int64, next claim) error {
	if len(next.locks) == 0 && !next.lease {
		return c.Run("DELETE FROM claims WHERE file = ? AND layer = ? AND gateway = ?", file, layer, next.gateway)
	}
	locks, err := json.Marshal(next.locks)
	if err != nil {
		return err
	}
	return c.Run(`INSERT INTO claims VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
		ON CONFLICT (file, layer, gateway) DO UPDATE SET session = ?4, lease = ?5, wanted = ?6, locks = ?7`,
		file, layer, next.gateway, session, boolean(next.lease), boolean(next.wanted), locks)
}

// Claims implements fabric.Locks.
func (s *Store) Claims(ctx context.Context, gateway string) (claims fabric.Claims, err error) {
	err = s.read(ctx, func(c conn) error {
		now, err := c.Now()
		claims = fabric.Claims{Recalled: map[string]bool{}}
		if err == nil {
			claims.Session, claims.Remaining, err = c.session(gateway, now)
		}
		if err != nil {
			return err
		}
		return c.Each(func(row Row) error {
			var (
				file     string
				recalled int64
			)
			err := row.Scan(&file, &recalled)
			claims.Recalled[file] = recalled != 0
			return err
		}, "SELECT file, lease * wanted FROM claims WHERE gateway = ? AND session = ? AND layer = ?", gateway, claims.Session, s.layer)
	})
	return claims, err
}

// ClaimsChanged implements fabric.Locks.
func (s *Store) ClaimsChanged() <-chan struct{} {
	changed, _ := s.engine.Changed()
	return changed
}
