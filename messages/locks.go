package messages

import (
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// LockAction is what a Lock asks for.
type LockAction uint8

// The actions.
const (
	// LockTry fails with ErrLocked where LockWait would wait.
	LockTry LockAction = iota
	LockWait
	// LockTest gets a Blocker.
	LockTest
	// LockDrop gives up the range.
	LockDrop
	// LockRelease gives up the locks taken through a handle that has been released.
	LockRelease
)

// Lock is flock(2), or a lock of fcntl(2), and gets Done. It goes to the node's
// actor, which commits the file's bytes and passes it on as a LockFile.
type Lock struct {
	*Slot
	At
	Action LockAction
	Handle HandleID
	// Owner is the kernel's name for the process or the open file that has the lock.
	Owner uint64
	PID   int32
	Range fabric.Lock
	// CloseErr is the failure of the close that drops the lock. It becomes the answer.
	CloseErr error
}

// Unlocks reports whether the request gives locks up.
func (m *Lock) Unlocks() bool { return m.Action == LockDrop || m.Action == LockRelease }

// Lane implements Message. A mailbox that is full of waits for a lock must still take its release.
func (m *Lock) Lane() Lane {
	if m.Unlocks() {
		return Cleanup
	}
	return Regular
}

// Blocker is the conflicting lock, if Found. Its PID is zero on another mount.
type Blocker struct {
	Found bool
	Range fabric.Lock
	PID   int32
}

func (Blocker) reply() {}

// LockKey names a file for all mounts of a store.
type LockKey struct {
	// Space is empty for a file that only this mount has.
	Space, File string
}

// NewLockKey returns the key of a file that all mounts have. The name has no NUL.
func NewLockKey(space, name string) LockKey {
	return LockKey{Space: space, File: name + "\x00" + space}
}

// LocalLockKey returns the key of a file that only this mount has.
func LocalLockKey(node NodeID) LockKey { return LockKey{File: strconv.FormatUint(uint64(node), 10)} }

// ParseLockKey returns the key that has this File.
func ParseLockKey(file string) LockKey {
	_, space, _ := strings.Cut(file, "\x00")
	return LockKey{Space: space, File: file}
}

// To and from the lock actor.
type (
	// LockFile is a Lock whose file is known.
	LockFile struct {
		*Lock
		Key LockKey
		// Alone is set for a file that programs share through memory, which two mounts cannot.
		Alone bool
	}
	// Closed says that the last descriptor of a handle is gone.
	Closed struct {
		OnCleanupLane
		Node   NodeID
		Handle HandleID
	}
	// Granted gets Done once the kernel has dropped its stale cache of a file that is now locked.
	Granted struct {
		*Slot
		At
		// Waits is set if the caller can wait for a store that is out of reach.
		Waits bool
	}
	// Fence says that a node has locks, or no longer.
	Fence struct {
		OnCleanupLane
		Node   NodeID
		Locked bool
		// Session is the one that commits of the node need from now on, or zero.
		Session int64
	}
	// LockedNodes tells the adapter all nodes that have locks. Fence tells it of each change.
	LockedNodes struct {
		OnCleanupLane
		Nodes []NodeID
	}
	// LocksLost fails the node's open handles.
	LocksLost struct {
		OnCleanupLane
		Node NodeID
	}
	// CheckHandle asks a node's actor to send Closed if the handle is no longer open.
	CheckHandle Closed
	// Rejoin asks the fleet actor to send a heartbeat now, since the store has no
	// session of this mount.
	Rejoin struct{ OnCleanupLane }
	// SaveFiles gets Done once all edits under files/ have been committed, or have failed. It
	// fails while a commit to the shard is in doubt, which could land after the next holder's.
	SaveFiles struct {
		*Slot
		Shard int
	}
)
