package fabric

import (
	"context"
	"time"
)

// Fleet is the optional ability of a Backend to know its gateways, and to have
// one of them lead. All of its times are by the store's clock.
type Fleet interface {
	// Beat is a heartbeat. It keeps a gateway listed for the larger of the timeout and the store's
	// own. It renews the leader's lease if the gateway has it, or takes it if it has expired.
	Beat(ctx context.Context, g Gateway, timeout time.Duration) (Membership, error)
	// Leave ends a gateway's session, and its lease.
	Leave(ctx context.Context, id string) error
	// Gateways lists the gateways with active sessions, oldest first.
	Gateways(ctx context.Context) ([]Gateway, error)
	// Maintain makes a round of compacting and collecting, and reports whether
	// more is due. If the leader's term has ended, it does nothing and returns ErrNotLeader.
	Maintain(ctx context.Context, term uint64) (more bool, err error)
}

// Gateway is one of a fleet. The store fills in Joined and Leader.
type Gateway struct {
	ID       string    `json:"id"`
	Host     string    `json:"host"`
	Mount    string    `json:"mount"`
	PID      int       `json:"pid"`
	Realtime bool      `json:"realtime"`
	Joined   time.Time `json:"joined"`
	Leader   bool      `json:"leader"`
}

// Membership is the result of a Beat.
type Membership struct {
	// Term is zero for a follower. Each leader's is larger than the last one's.
	Term    uint64
	Timeout time.Duration
	// NewSession is set if the gateway was not listed.
	NewSession bool
	// Order, unless it is zero, is the oldest of Commands for which the gateway has reported no result.
	Order ScanOrder
}
