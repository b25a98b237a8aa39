package fabric

import (
	"context"
	"time"
)

// Locks is the optional ability of a Backend with a Fleet to keep the advisory
// locks of its gateways apart.
//
// A gateway has one claim on each file that it locks. The claim is either a
// list of locks or a lease, under which the gateway grants any lock itself until
// it is recalled. All of a gateway's claims end with its session.
type Locks interface {
	// Claim replaces a gateway's claim on a file. It is ErrSessionLost if the
	// gateway has no session, or another than the one named.
	Claim(ctx context.Context, c Claim) (ClaimResult, error)
	// Claims returns a gateway's stored session and claims.
	Claims(ctx context.Context, gateway string) (Claims, error)
	// ClaimsChanged returns a channel that is closed when a claim may have been
	// recalled or made smaller. It may miss a change.
	ClaimsChanged() <-chan struct{}
}

// Session is one uninterrupted membership of a gateway in its fleet.
type Session struct {
	Gateway string
	// Number is not zero, and differs from that of the gateway's other sessions.
	Number int64
}

// Lock is an advisory lock on the bytes from Start to End, both included.
type Lock struct {
	// Flock tells the locks of flock(2) from those of fcntl(2). The two never conflict.
	Flock     bool  `json:"flock,omitempty"`
	Exclusive bool  `json:"exclusive,omitempty"`
	Start     int64 `json:"start"`
	End       int64 `json:"end"`
}

// Overlaps reports whether the locks are of one kind and share a byte.
func (l Lock) Overlaps(other Lock) bool {
	return l.Flock == other.Flock && l.Start <= other.End && other.Start <= l.End
}

// Conflicts reports whether two owners cannot have these locks at once.
func (l Lock) Conflicts(other Lock) bool {
	return l.Overlaps(other) && (l.Exclusive || other.Exclusive)
}

// Claim is the locks that a gateway holds and requests on a file.
type Claim struct {
	// Session may lack its Number while the gateway holds nothing.
	Session Session
	File    string
	Held    []Lock
	// Want, if set, is added unless it conflicts with another gateway's claim.
	Want *Lock
	// Test only checks Want for conflicts. Waits says that the gateway will ask again.
	Test, Waits bool
	// Lease requests a lease along with Want. It is granted if no other gateway has a claim.
	Lease bool
	// Alone makes every claim of another gateway a conflict.
	Alone bool
}

// ClaimOutcome says whether a Claim was granted.
type ClaimOutcome uint8

// The outcomes.
const (
	// ClaimGranted says that nothing conflicts.
	ClaimGranted ClaimOutcome = iota
	// ClaimLeased grants a lease too.
	ClaimLeased
	// ClaimRecalling says that another gateway has a lease, and has been asked to list its locks.
	ClaimRecalling
	// ClaimBlocked says that another gateway's lock conflicts.
	ClaimBlocked
)

// ClaimResult answers a Claim.
type ClaimResult struct {
	Outcome ClaimOutcome
	// Blocker is set with ClaimBlocked.
	Blocker Lock
	// Awaited says that another gateway was waiting for the claim that this one replaced.
	Awaited bool
	// Session is the number of the gateway's session, which lasts for at least Remaining.
	Session   int64
	Remaining time.Duration
}

// Claims is the stored session and claims of one gateway.
type Claims struct {
	// Session is zero if the gateway has none.
	Session   int64
	Remaining time.Duration
	// Recalled has the files that it has a claim on, and whether that is a lease to be given up.
	Recalled map[string]bool
}
