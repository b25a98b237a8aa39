package openfile

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// IdleFlush is how long written bytes wait for a close that may never come.
const IdleFlush = time.Second

// idleCheck is the message of the one timer, which is set for the writer that will be idle first.
type idleCheck struct{ messages.OnCleanupLane }

func (t *Table) watchIdle(f *file) {
	f.mayIdle = true
	t.setTimer(IdleFlush)
}

func (t *Table) setTimer(delay time.Duration) {
	if !t.timerSet {
		t.timerSet = true
		t.After(delay, &idleCheck{})
	}
}

func (t *Table) commitIdle() {
	// Checks are this far apart at least, since each looks at all writers.
	const soonest = 10 * time.Millisecond
	var (
		watched bool
		next    = IdleFlush
		idle    []*file
	)
	for _, writers := range t.writers {
		for _, f := range writers {
			switch left := IdleFlush - time.Duration(t.now-f.edited); {
			case !f.mayIdle || !f.pending():
			case left > 0:
				watched, next = true, min(next, left)
			case f.inFlight != nil || !t.online(f):
				watched = true
			default:
				idle = append(idle, f)
			}
		}
	}
	slices.SortFunc(idle, func(a, b *file) int { return cmp.Compare(a.edited, b.edited) })
	for _, f := range idle {
		t.commitIfValid(f)
	}
	t.timerSet = false
	if watched {
		t.setTimer(max(next, soonest))
	}
}

func (t *Table) commitIfValid(f *file) {
	f.mayIdle = false
	if f.inFlight != nil || f.state == truncated && (!f.truncatable() || !t.heldByProxy(f)) {
		return
	}
	if known, err := f.validity(f.newChecker); err == nil {
		// Text that is whole as text may be half a program or document.
		tentative := !f.Format.Payload && (!known || !f.Format.JSON)
		t.startCommit(f, Commit{Save: &messages.Save{}, Op: messages.OpIdleFlush, Origin: messages.Origin{Tentative: tentative}})
	}
}
