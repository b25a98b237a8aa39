package files

import (
	"slices"
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// sharedMemorySuffix ends the name of the index that SQLite maps beside a
// database in WAL mode. FUSE does not tell of a mapping, so the name has to.
const sharedMemorySuffix = "-shm"

// lock commits the file's edits, and passes the request on whatever came of that:
// the handles that made them report a failure.
func (a *Actor) lock(m *messages.Lock) error {
	n := a.nodes[m.Node]
	takes := m.Action != messages.LockDrop && m.Action != messages.LockRelease
	if h := a.handles[m.Handle]; takes && h == nil {
		return fabric.ErrStale
	} else if takes && h.lockLost() {
		return h.failure
	}
	resolved := &messages.LockFile{Lock: m}
	pass := func(error) error {
		a.links.Send(messages.Locks, resolved)
		return nil
	}
	if n == nil {
		return pass(nil)
	}
	n.lockable = true
	resolved.Key = messages.NewLockKey(n.space, "files/"+strconv.FormatUint(uint64(n.ino), 10))
	resolved.Alone = slices.ContainsFunc(n.names, func(name messages.Name) bool { return strings.HasSuffix(name.Name, sharedMemorySuffix) })
	if n.buffer == nil || m.Action == messages.LockTest {
		return pass(nil)
	}
	a.demand(n)
	return a.wait(n, waiter{request: m, through: n.wanted, next: pass})
}

// granted brings every open file up to date, since a lock often guards more than its own.
func (a *Actor) granted(m *messages.Granted) error {
	n := a.nodes[m.Node]
	if n == nil {
		return fabric.ErrStale
	}
	var open []*node
	for other := range a.behind {
		if other.space == n.space && len(other.handles) > 0 {
			open = append(open, other)
		}
	}
	return a.whenCurrent(m, open, func() error {
		a.stale.Strict = true
		if a.flushStale(func() { m.Answer(messages.Done{}) }) {
			m.Answer(messages.Done{})
		}
		return nil
	})
}

func (a *Actor) fence(m *messages.Fence) {
	if n := a.nodes[m.Node]; n != nil {
		n.lockable = true
		a.book.Field(n.record, fenceField).Store(uint64(m.Session))
	}
}

// locksLost fails the file's handles. Its edits go to the store, whose fence
// refuses them, so that their loss is on record.
func (a *Actor) locksLost(m *messages.LocksLost) {
	n := a.nodes[m.Node]
	if n == nil {
		return
	}
	for _, h := range n.handles {
		a.failHandle(h, fabric.ErrSessionLost)
	}
	a.outdatePages(n)
	if n.buffer == nil {
		a.book.Field(n.record, fenceField).Store(0)
		return
	}
	n.fenced = true
	a.demand(n)
}

func (a *Actor) checkHandle(m *messages.CheckHandle) {
	if a.handles[m.Handle] == nil {
		a.links.Send(messages.Locks, (*messages.Closed)(m))
	}
}

// saveFiles leaves the edits alone while the store is out of reach, where a commit would lose them.
func (a *Actor) saveFiles(m *messages.SaveFiles) error {
	if !a.online && len(a.dirty) > 0 {
		return messages.ErrDisconnected
	}
	return a.sync(m, func() { m.Answer(messages.Done{}) })
}
