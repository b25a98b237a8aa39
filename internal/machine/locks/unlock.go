package locks

import (
	"math"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
)

func (l *Machine) unlock(f *file, m *messages.Lock) {
	rest := f.held.Without(m.Owner, m.Range)
	if m.Action == messages.LockRelease {
		rest = slices.DeleteFunc(slices.Clone(f.held), func(h locktable.Held) bool { return h.Closing && h.Handle == uint64(m.Handle) })
	}
	if slices.Equal(rest, f.held) {
		l.answerUnlocks(&[]*messages.Lock{m})
		return
	}
	l.setHeld(f, rest, true)
	f.unlocked = append(f.unlocked, m)
	if f.shard != nil && f.claim != leased {
		l.After(m.Deadline().Sub(l.now)*3/4, &unlockOverdue{file: f, unlock: m})
	}
}

// unlockOverdue comes ahead of an unlock's deadline.
type unlockOverdue struct {
	messages.OnCleanupLane
	file   *file
	unlock *messages.Lock
}

// answerEarly is for an unlock that still waits for other files' commits, as they may for object storage.
// It holds on this mount, and reaches the others later.
func (l *Machine) answerEarly(m *unlockOverdue) {
	for _, waiting := range [...]*[]*messages.Lock{&m.file.unlocked, &m.file.publishing} {
		if i := slices.Index(*waiting, m.unlock); i >= 0 {
			*waiting = slices.Delete(*waiting, i, i+1)
			l.answerUnlocks(&[]*messages.Lock{m.unlock})
		}
	}
}

// answerUnlocks empties a list. An unlock cannot fail, but for the close that it is part of.
func (l *Machine) answerUnlocks(unlocks *[]*messages.Lock) {
	for _, m := range *unlocks {
		if m.CloseErr != nil {
			l.Fail(m, messages.Weighted(m.CloseErr, messages.Quiet))
		} else {
			l.Answer(m, messages.Done{})
		}
	}
	*unlocks = nil
}

// UnlockAtClose returns the unlock that has to follow a close, or nil if its process has no locks of fcntl on the file.
func (l *Machine) UnlockAtClose(m *messages.Flush) *messages.Lock {
	all := fabric.Lock{End: math.MaxInt64}
	if f := l.locked[m.Node]; f == nil || len(f.held.Within(m.Owner, all)) == 0 {
		return nil
	}
	return &messages.Lock{Slot: m.Slot, At: messages.At{Node: m.Node}, Action: messages.LockDrop, Handle: m.Handle, Owner: m.Owner, Range: all}
}

// closed marks the locks of a released handle, which go once the file's bytes are committed.
func (l *Machine) closed(m *messages.Closed) {
	f := l.locked[m.Node]
	if f == nil {
		return
	}
	held, found := slices.Clone(f.held), false
	for i, h := range held {
		if h.Handle == uint64(m.Handle) {
			held[i].Closing, found = true, true
		}
	}
	if found {
		l.setHeld(f, held, false)
		l.Emit(Release{Node: m.Node, Handle: m.Handle})
	}
}
