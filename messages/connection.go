package messages

import "github.com/fabricfs/fabricfs/fabric"

// ConnectionState is a state of the connection machine.
type ConnectionState string

// The states. Only Online admits writes.
const (
	Online       ConnectionState = "online"
	Suspect      ConnectionState = "suspect"
	Reconnecting ConnectionState = "readOnly-reconnecting"
	Reconciling  ConnectionState = "reconciling"
)

// To and from the connection actor.
type (
	// Trouble reports a call to the store that failed or ran out of time.
	Trouble struct {
		OnCleanupLane
		// Space says which shard's store it was. Without one it may have been any.
		Space string
		Err   error
		// Doubtful is set if the call may have been at fault, not the store.
		Doubtful bool
	}
	// StateChanged is the event of a new state of the connection.
	StateChanged struct {
		OnCleanupLane
		// State is that of the first shard that is not online, if there is one, and Shards has each one's.
		State  ConnectionState
		Shards []ConnectionState
		// Positions is how much of each shard's feed the projection has been sent.
		Positions []fabric.Seq
	}
	// CatchUp asks that a request be passed to an actor once that has been sent
	// every change to the space that was acknowledged before, on any mount. While
	// the store is out of reach, it is passed at once, unless it is for a lock.
	CatchUp struct {
		Request
		To    Actor
		Space string
		// Always overrules --consistency eventual.
		Always bool
	}
	// Committed says that a commit of this mount, which has all positions from
	// First to Last, has been sent to be shown.
	Committed struct {
		OnCleanupLane
		Space       string
		First, Last fabric.Seq
	}
	// Reconcile asks the coordinator to settle all unknown outcomes in a shard.
	Reconcile struct {
		OnCleanupLane
		Shard int
	}
	// Reconciled answers Reconcile.
	Reconciled Reconcile
	// Changed gives the projection the next part of the change feed.
	Changed struct {
		OnCleanupLane
		Changes []fabric.Change
		// Position is that of the shard's feed, after the changes.
		Shard    int
		Position fabric.Seq
		// Gap says that changes were missed, and nothing cached can be trusted.
		Gap bool
	}
	// Applied answers Changed, and lets the feed go on.
	Applied struct {
		OnCleanupLane
		Shard    int
		Position fabric.Seq
	}
)

// Of returns a shard's state. Before the first event, which is nil, all are online.
func (m *StateChanged) Of(shard int) ConnectionState {
	switch {
	case m == nil:
		return Online
	case shard < len(m.Shards):
		return m.Shards[shard]
	}
	return m.State
}
