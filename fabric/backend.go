package fabric

import "context"

// Backend is a transactional store. Its methods are called concurrently and
// should return soon after their context ends. Package fabrictest checks an
// implementation.
type Backend interface {
	// Spaces lists the spaces by name. HomeSpace is always one.
	Spaces(ctx context.Context) ([]Space, error)
	// Pieces lists a space's pieces by name, without loading their cells.
	Pieces(ctx context.Context, space string) ([]Piece, error)
	// Piece returns one piece, or ErrNotFound.
	Piece(ctx context.Context, key PieceKey) (Piece, error)
	// Cell returns a cell's newest revision, or ErrNotFound if the piece is gone.
	Cell(ctx context.Context, ref CellRef) (Cell, error)

	// Commit applies all of c durably, or none of it. It returns, in order,
	// the changes that its edits' bases had missed and the changes it made.
	// A conflict is a *ConflictError.
	Commit(ctx context.Context, c Commit) ([]Change, error)

	// Head returns the position of the newest change.
	Head(ctx context.Context) (Seq, error)
	// Changes waits for changes after a position, by any writer, and returns
	// the next of them in order. It returns ErrCompacted if some are gone.
	Changes(ctx context.Context, after Seq) ([]Change, error)

	// Ping succeeds if a commit could be made now.
	Ping(ctx context.Context) error
	// Close releases the store.
	Close() error
}

// Receipts is the optional ability of a Backend to look up the outcome of a commit.
type Receipts interface {
	// Settle reports whether the commit with this ID landed. If it has not,
	// it never will: a later Commit with the ID fails with ErrRejected.
	Settle(ctx context.Context, id OpID) (Receipt, error)
}

// Resetter is the optional ability of a Backend to start afresh. A gateway calls
// it when probes keep failing.
type Resetter interface {
	// Reset drops the connections and any other state that may be faulty.
	Reset(ctx context.Context) error
}

// Open is the optional ability of a Backend that has unlisted spaces or pieces.
type Open interface {
	// OpenSpace adds a space to Spaces, or returns ErrNotFound.
	OpenSpace(ctx context.Context, name string) error
	// Entities lists all that Piece finds by ID, which may be more than Pieces.
	Entities(ctx context.Context, space string) ([]PieceID, error)
}

// Handlers is the optional ability of a Backend that runs handlers itself to say that it cannot.
type Handlers interface {
	// HandlerRefusal never blocks. It returns the error that any invocation is known to get, or nil.
	HandlerRefusal() error
}

// Receipt is the settled outcome of a commit.
type Receipt struct {
	Committed bool
	Seq       Seq // a feed position at or after all that the commit changed
}

// Polling is the optional ability of a Backend to say whether it is notified
// of commits. If not, Changes finds them by polling.
type Polling interface{ Realtime() bool }

// Versions is the optional ability of a Backend to say whether cells have
// changed, without loading them.
type Versions interface {
	// Versions gives zero for a cell whose piece is gone.
	Versions(ctx context.Context, refs []CellRef) ([]Seq, error)
}

// Newest is the optional ability of a Backend to say how far its feed has to
// come before a reader has seen every commit that was acknowledged, by anyone.
type Newest interface {
	// Newest returns such a position. A call of Changes that waits for it returns
	// without delay. Unlike Head, it is no position to start reading from.
	Newest(ctx context.Context) (Seq, error)
	// NewestAtMost never blocks. If it can, it returns a position that is enough,
	// and that the feed may never reach.
	NewestAtMost() (Seq, bool)
}
