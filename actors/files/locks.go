package files

import (
	"slices"
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/messages"
)

// sharedMemorySuffix ends the name of the index that SQLite maps beside a
// database in WAL mode. FUSE does not tell of a mapping, so the name has to.
const sharedMemorySuffix = "-shm"

// lock commits the file's edits, and passes the request on whatever came of that:
// the handles that made them report a failure.
func (a *Actor) lock(m *messages.LockFile, n *node) error {
	if m.Action != messages.LockTest {
		if err := a.awaitCommit(m.Lock, n, editlog.Retry); err != nil {
			return err
		}
	}
	m.Key = messages.NewLockKey(n.space, n.key())
	m.Alone = slices.ContainsFunc(n.names, func(name messages.Name) bool { return strings.HasSuffix(name.Name, sharedMemorySuffix) })
	return a.Pass(messages.Locks, m)
}

// key names the file within its space, for locks and for the coordinator's queues.
func (n *node) key() string { return "files/" + strconv.FormatUint(uint64(n.ino), 10) }

// granted brings every open file up to date, since a lock often guards more than its own.
func (a *Actor) granted(m *messages.Granted, n *node) error {
	var open []*node
	for other := range a.behind {
		if other.space == n.space && len(other.Handles) > 0 {
			open = append(open, other)
		}
	}
	err := a.needCurrent(m, open)
	a.Stale.Strict = err == nil
	return err
}

// locksLost sends the file's edits to the store, whose fence refuses them, so that their loss is on record.
func (a *Actor) locksLost(n *node) {
	if n == nil {
		return
	}
	a.invalidatePages(n)
	if n.log == nil {
		a.SetFence(n, 0)
		return
	}
	n.fenceExpired = true
	a.requestCommit(n)
}
