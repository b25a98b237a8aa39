package fabric

import (
	"context"
	"io"
	"time"
)

// Fleet is the optional ability of a Backend to know its gateways, and to have
// one of them lead. All of its times are by the store's clock.
type Fleet interface {
	// Beat keeps a gateway listed for the larger of the timeout and the store's
	// own. It renews the leader's lease if the gateway has it, or takes it if it
	// has lapsed.
	Beat(ctx context.Context, g Gateway, timeout time.Duration) (Membership, error)
	// Leave ends a gateway's session, and its lease.
	Leave(ctx context.Context, id string) error
	// Gateways lists those whose sessions last, oldest first.
	Gateways(ctx context.Context) ([]Gateway, error)
	// Maintain makes a round of compacting and collecting, and reports whether
	// more is due. Unless the term lasts, it does nothing and is ErrNotLeader.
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

// Membership is what a beat has got.
type Membership struct {
	// Term is zero for a follower. Each leader's is larger than the last one's.
	Term    uint64
	Timeout time.Duration
	// NewSession is set if the gateway was not listed.
	NewSession bool
}

// Polling is the optional ability of a Backend to say whether it hears of
// commits as they happen. If not, Changes finds them by polling.
type Polling interface{ Realtime() bool }

// Versions is the optional ability of a Backend to say whether cells have
// changed, without loading them.
type Versions interface {
	// Versions gives zero for a cell whose piece is gone.
	Versions(ctx context.Context, refs []CellRef) ([]Seq, error)
}

// Progress is told how many of a space's items are done, and how many bytes they took.
type Progress func(done, total, bytes int64)

// Archives is the optional ability of a Backend to stream a whole space. Progress may be nil.
type Archives interface {
	// Export writes one state of the space.
	Export(ctx context.Context, space string, to io.Writer, progress Progress) error
	// Import fills a space that is new or empty, in one commit with that ID.
	Import(ctx context.Context, space string, id OpID, from io.Reader, progress Progress) error
}
